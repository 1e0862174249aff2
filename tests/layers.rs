//! The source keeps to its layers: imports point down, and the lowest layers are pure.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the top down. A layer may import those after it.
const LAYERS: [&str; 15] = [
    "cli",
    "demo",
    "server",
    "session",
    "tracking",
    "stream",
    "channel",
    "creative",
    "ads",
    "platform",
    "stitcher",
    "render",
    "conformance",
    "splice",
    "format",
];
const FIRST_PURE_LAYER: &str = "stitcher";
/// State machines that sit beside their drivers.
const PURE_MODULES: [&str; 4] = ["stream::refresh", "stream::failover", "stream::record", "stream::built"];
/// In these folders the files of one format or one algorithm extend each other's types.
const MAY_HAVE_CIRCLES: [&str; 5] = ["format", "splice", "conformance", "cli", "demo"];
const IMPURE: [&str; 12] = [
    "tokio",
    "async ",
    "hyper::",
    "redis::",
    "moka::",
    "std::fs",
    "std::net",
    "std::thread",
    "Instant",
    "::now()",
    "fastrand",
    "platform::",
];

/// Each module's code, without comments and tests, by its path.
type Modules = BTreeMap<String, String>;

fn modules() -> Modules {
    fn read(folder: &Path, prefix: &str, modules: &mut Modules) {
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
            let path = entry.path();
            let name = path.file_stem().unwrap_or_default().to_string_lossy();
            if ["tests", "testing", "simulation", "simulated", "fuzzing", "lib", "main"].contains(&&*name) {
                continue;
            } else if path.is_dir() {
                read(&path, &format!("{prefix}{name}::"), modules);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                modules.insert(
                    format!("{prefix}{name}"),
                    code(&std::fs::read_to_string(&path).unwrap_or_default()),
                );
            }
        }
    }
    let mut modules = Modules::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut modules);
    modules
}

fn code(text: &str) -> String {
    let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    // A visibility is no import.
    let product = product.replace("pub(in crate::", "pub(in ");
    product.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// `a::{b, c::{d, e}}` as `a::b`, `a::c::d` and `a::c::e`.
fn flatten(tree: &str) -> Vec<String> {
    let Some((prefix, rest)) = tree.split_once('{') else {
        return vec![
            tree.split(" as ").next().unwrap_or_default().trim().trim_end_matches("::self").to_owned(),
        ];
    };
    let mut depth = 0;
    let is_outer_comma = |c: char| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        c == ',' && depth == 0
    };
    let branches: Vec<&str> =
        rest.trim_end().strip_suffix('}').unwrap_or(rest).split(is_outer_comma).collect();
    let branches = branches.into_iter().map(str::trim).filter(|branch| !branch.is_empty());
    branches.flat_map(|branch| flatten(&format!("{}{branch}", prefix.trim()))).collect()
}

/// The crate's own paths that a module names, from the crate's root.
fn paths(module: &str, modules: &Modules) -> Vec<String> {
    let code = &modules[module];
    let is_use = |at: &usize| code[..*at].ends_with(char::is_whitespace) || *at == 0;
    let uses = code.match_indices("use ").map(|(at, _)| at).filter(is_use);
    let mut paths: Vec<String> = uses
        .flat_map(|at| flatten(code[at + "use ".len()..].split(';').next().unwrap_or_default()))
        .collect();
    let words = code.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
    paths
        .extend(words.filter(|word| word.starts_with("crate::") && !word.ends_with("::")).map(str::to_owned));
    let absolute = |path: &String| {
        let mut parts: Vec<&str> = module.split("::").collect();
        let first = path.split("::").next().unwrap_or_default();
        if !["crate", "super", "self"].contains(&first)
            && !modules.contains_key(&format!("{module}::{first}"))
        {
            return None;
        }
        for part in path.split("::") {
            match part {
                "crate" => parts.clear(),
                "super" => drop(parts.pop()),
                "self" => {}
                name => parts.push(name),
            }
        }
        Some(parts.join("::"))
    };
    paths.iter().filter_map(absolute).collect()
}

/// The module that defines what `path` names, past any re-export.
fn home(path: &str, modules: &Modules) -> Option<String> {
    let parts: Vec<&str> = path.split("::").collect();
    let length = (1..=parts.len()).rev().find(|&length| modules.contains_key(&parts[..length].join("::")))?;
    let module = parts[..length].join("::");
    let Some(item) = parts.get(length) else { return Some(module) };
    let is_export =
        |other: &String| other.starts_with(&format!("{module}::")) && other.ends_with(&format!("::{item}"));
    match paths(&module, modules).into_iter().find(|other| other != path && is_export(other)) {
        Some(export) => home(&export, modules),
        None => Some(module),
    }
}

fn imports(modules: &Modules) -> BTreeMap<&str, BTreeSet<String>> {
    let of = |module: &str| {
        let homes = paths(module, modules).into_iter().filter_map(|path| home(&path, modules));
        homes.filter(|home| home != module).collect()
    };
    modules.keys().map(|module| (module.as_str(), of(module))).collect()
}

fn layer(module: &str) -> &str {
    module.split("::").next().unwrap_or_default()
}

fn depth(module: &str) -> Option<usize> {
    LAYERS.iter().position(|name| *name == layer(module))
}

fn upward_imports(modules: &Modules) -> Vec<String> {
    let mut found = Vec::new();
    for (module, homes) in imports(modules) {
        let upward = homes.iter().filter(|home| depth(home) < depth(module));
        found.extend(upward.map(|home| format!("{module} imports {home}")));
    }
    found
}

/// The modules that are in an import circle, or between two.
fn circles(modules: &Modules) -> Vec<String> {
    let mut left = imports(modules);
    left.retain(|module, _| !MAY_HAVE_CIRCLES.contains(&layer(module)));
    loop {
        let before = left.clone();
        left.retain(|module, homes| {
            homes.iter().any(|home| before.contains_key(home.as_str()))
                && before.values().any(|others| others.contains(*module))
        });
        if left.len() == before.len() {
            return left.into_keys().map(str::to_owned).collect();
        }
    }
}

fn impurities(modules: &Modules) -> Vec<String> {
    let mut found = Vec::new();
    for (module, code) in modules {
        if depth(module) >= depth(FIRST_PURE_LAYER) || PURE_MODULES.contains(&module.as_str()) {
            let signs = IMPURE.iter().filter(|sign| code.contains(**sign));
            found.extend(signs.map(|sign| format!("{module} uses {sign}")));
        }
    }
    found
}

#[test]
fn the_source_keeps_to_its_layers() {
    let modules = modules();
    assert!(PURE_MODULES.iter().chain(&LAYERS).all(|module| modules.contains_key(*module)));
    assert_eq!(modules.keys().find(|module| depth(module).is_none()), None, "it is in no layer");
    assert_eq!(upward_imports(&modules), [""; 0]);
    assert_eq!(circles(&modules), [""; 0], "these import each other");
    assert_eq!(impurities(&modules), [""; 0]);
}

#[test]
fn each_kind_of_breach_is_seen() {
    let modules = [
        ("session", "pub use a::A;"),
        ("session::a", "use super::b::{self, inner::{B, C}};"),
        ("session::b", "use crate::session::A;"),
        ("splice", "fn f() { crate::session::A::new(tokio::time::sleep()) }"),
    ];
    let modules = modules.map(|(module, code)| (module.to_owned(), code.to_owned())).into();
    assert_eq!(upward_imports(&modules), ["splice imports session::a"]);
    assert_eq!(circles(&modules), ["session::a", "session::b"]);
    assert_eq!(impurities(&modules), ["splice uses tokio"]);
}
