//! The folders in which tapefs keeps files for a user, by the XDG Base Directory rules.

use std::env;
use std::path::PathBuf;

fn folder(variable: &str, default_in_home: &str) -> Option<PathBuf> {
    let from_variable = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(from_variable.or_else(|| Some(env::home_dir()?.join(default_in_home)))?.join("tapefs"))
}

pub fn cache() -> Option<PathBuf> {
    folder("XDG_CACHE_HOME", ".cache")
}

pub fn data() -> Option<PathBuf> {
    folder("XDG_DATA_HOME", ".local/share")
}
