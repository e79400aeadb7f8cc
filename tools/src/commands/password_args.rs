//! The flags that every command has for a password. None takes the password itself, which `ps` would show.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::daemon::detach;
use crate::host::passwords;
use crate::input::password::Source;

const HEADING: &str = "Password of an encrypted volume";

#[derive(clap::Args)]
pub struct PasswordArgs {
    /// Take it, or the recovery key, from this file; - is standard input [env: TAPEFS_PASSWORD_FILE]
    #[arg(long, global = true, value_name = "FILE", help_heading = HEADING)]
    password_file: Option<PathBuf>,
    /// Take it from what this shell command prints
    #[arg(long, global = true, value_name = "COMMAND", conflicts_with = "password_file", help_heading = HEADING)]
    password_command: Option<OsString>,
}

impl PasswordArgs {
    pub fn apply(&self) {
        let source = Source::of(&self.password_file, &self.password_command);
        passwords::set_source(source, detach::is_daemon());
    }
}
