//! How near two `@lang` values are, as BCP 47 tags. Packagers write `de`, `deu`, `ger` and `de_DE`.

use isolang::Language;
use oxilangtag::LanguageTag;

/// Codes that ISO 639-3 does not tie to a two-letter one: ISO 639-2's bibliographic codes, those
/// that were withdrawn, and the usual member of two macrolanguages.
const ALIASES: &str = "alb:sq arm:hy baq:eu bur:my chi:zh cze:cs dut:nl fre:fr geo:ka ger:de gre:el ice:is \
    mac:mk mao:mi may:ms per:fa rum:ro slo:sk tib:bo wel:cy in:id iw:he ji:yi mo:ro cmn:zh nb:no nob:no";

/// Nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Distance {
    Same,
    /// One is for a group of countries, as `es-419` is, and the other for a country.
    WiderRegion,
    /// One names no region.
    AnyRegion,
    OtherRegion,
    OtherScript,
    /// One is for no language in particular.
    Neutral,
    OtherLanguage,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    /// Of two letters, where there is such a code. `None` if it is not stated.
    language: Option<String>,
    script: Option<String>,
    region: Option<String>,
}

impl Tag {
    pub fn of(lang: Option<&str>) -> Self {
        let text = lang.unwrap_or_default().trim().replace('_', "-").to_ascii_lowercase();
        let Ok(tag) = LanguageTag::parse(text.as_str()) else {
            return Self {
                language: shortest(text.split('-').next().unwrap_or_default()),
                ..Self::default()
            };
        };
        let language = shortest(tag.extended_language().unwrap_or(tag.primary_language()));
        // Chinese is mostly tagged by region alone, which implies the script.
        let implied_script = match (language.as_deref(), tag.region()) {
            (Some("zh"), Some("tw" | "hk" | "mo")) => Some("hant"),
            (Some("zh"), Some("cn" | "sg")) => Some("hans"),
            _ => None,
        };
        Self {
            language,
            script: tag.script().or(implied_script).map(str::to_owned),
            region: tag.region().map(str::to_owned),
        }
    }

    /// How well a track in `offered` serves a viewer who chose this.
    pub fn distance(&self, offered: &Self) -> Distance {
        if self.language != offered.language {
            let is_unstated = self.language.is_none() || offered.language.is_none();
            return if is_unstated { Distance::Neutral } else { Distance::OtherLanguage };
        }
        if self.script.as_ref().zip(offered.script.as_ref()).is_some_and(|(ours, theirs)| ours != theirs) {
            return Distance::OtherScript;
        }
        let is_group = |region: &str| region.starts_with(|c: char| c.is_ascii_digit());
        // `419`, Latin America, is the one group in common use, and is there to be told from Spain.
        let holds = |group: &str, country: &str| is_group(group) && !matches!(country, "es" | "pt");
        match (&self.region, &offered.region) {
            (ours, theirs) if ours == theirs && self.script == offered.script => Distance::Same,
            (Some(ours), Some(theirs)) if ours == theirs || holds(ours, theirs) || holds(theirs, ours) => {
                Distance::WiderRegion
            }
            (Some(_), Some(_)) => Distance::OtherRegion,
            _ => Distance::AnyRegion,
        }
    }
}

fn shortest(code: &str) -> Option<String> {
    if matches!(code, "" | "und" | "mul" | "zxx") {
        return None;
    }
    let alias = ALIASES.split(' ').find_map(|pair| pair.strip_prefix(code)?.strip_prefix(':'));
    Some(alias.or_else(|| Language::from_639_3(code)?.to_639_1()).unwrap_or(code).to_owned())
}
