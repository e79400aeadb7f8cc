//! The user's own folders for tapefs, by the XDG rules.

use std::env;
use std::path::PathBuf;

fn home(variable: &str, usual: &str) -> Option<PathBuf> {
    let chosen = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(chosen.or_else(|| Some(env::home_dir()?.join(usual)))?.join("tapefs"))
}

pub fn cache() -> Option<PathBuf> {
    home("XDG_CACHE_HOME", ".cache")
}

pub fn data() -> Option<PathBuf> {
    home("XDG_DATA_HOME", ".local/share")
}
