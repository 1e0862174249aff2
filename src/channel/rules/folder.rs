//! A folder of channel files.

use std::io::Read;
use std::path::Path;

use super::document::{Rules, RulesError};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub channel: String,
    pub rules: Result<Rules, RulesError>,
}

/// Each `*.toml` in `folder`, by name. Links are followed and hidden entries passed over, as a
/// mounted ConfigMap needs.
pub fn read_folder(folder: &Path) -> Result<Vec<File>, RulesError> {
    let unreadable = |error: std::io::Error| RulesError(format!("{}: {error}", folder.display()));
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).map_err(unreadable)? {
        let path = entry.map_err(unreadable)?.path();
        let channel = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
            && !channel.starts_with('.')
        {
            files.push(File { rules: read_file(&path), channel });
        }
    }
    if files.is_empty() {
        return Err(RulesError(format!("{}: there is no <channel>.toml file in it", folder.display())));
    }
    files.sort_by(|a, b| a.channel.cmp(&b.channel));
    Ok(files)
}

pub fn read_file(path: &Path) -> Result<Rules, RulesError> {
    let channel = path.file_stem().unwrap_or_default().to_string_lossy();
    let refuse = |cause: &dyn std::fmt::Display| RulesError(format!("{}: {cause}", path.display()));
    if channel.len() > 64 || !channel.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b)) {
        return Err(refuse(
            &"the file's name is the channel's: up to 64 letters, digits, dots, dashes and underscores",
        ));
    }
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(&error))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(refuse(&"it is larger than 1 MiB"));
    }
    Rules::parse(&path.display().to_string(), &bytes)
}
