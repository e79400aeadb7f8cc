//! The passwords that this process has been given, and the keys that they have opened.
//!
//! A password is read when a volume needs it or a daemon is started, and only once, since its source may be a pipe.

use std::collections::HashMap;
use std::env;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, MutexGuard};

use anyhow::Result;
use tapefs_index::{Error, Keyring, Password, PasswordRequest};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::input::password::{self, Source};
use crate::input::usage;
use crate::output::{note, printable};

const VARIABLE: &str = "TAPEFS_PASSWORD_FILE";
/// How often a person is asked for one volume's password.
const TRIES: usize = 3;

/// How a command is told a password, for the advice in errors.
pub const WAYS: &str = "--password-file, --password-command or TAPEFS_PASSWORD_FILE";

#[derive(Default)]
struct Known {
    /// What a flag or the variable names.
    source: Option<Source>,
    is_from_flag: bool,
    /// What `source` has given, or why it has not.
    given: Option<Result<Password, String>>,
    /// Those that have been typed, or are for a new volume.
    others: Vec<Password>,
    /// How often the person has been asked, by the id in a label.
    tries: HashMap<Uuid, usize>,
}

static KNOWN: LazyLock<Mutex<Known>> = LazyLock::new(Mutex::default);
static KEYRING: LazyLock<Keyring> = LazyLock::new(|| Keyring::asking(answer));
static MAY_ASK: AtomicBool = AtomicBool::new(true);
static ALLOWS_PLAIN: AtomicBool = AtomicBool::new(false);

fn known() -> MutexGuard<'static, Known> {
    KNOWN.lock().expect("no holder of the lock panics")
}

impl Known {
    /// A daemon cannot reach its caller's pipes, so the caller reads for it. An ordinary file that the
    /// variable names is left to the daemon, which may not need it.
    fn source_to_pass_on(&self) -> Option<&Source> {
        let is_pipe = |source: &Source| matches!(source, Source::File(path) if ["-", "/dev", "/proc"].iter().any(|start| path.starts_with(start)));
        self.source.as_ref().filter(|source| self.is_from_flag || is_pipe(source))
    }

    fn given(&mut self) -> Result<Option<Password>, Error> {
        let Some(source) = &self.source else { return Ok(None) };
        let given =
            self.given.get_or_insert_with(|| source.read().map_err(|error| format!("{error:#}")));
        given.clone().map(Some).map_err(Error::PasswordSource)
    }
}

/// Takes the source that a flag names, or else any that the environment does.
pub fn set_source(flag: Option<Source>, is_daemon: bool) {
    let variable = env::var_os(VARIABLE).filter(|path| !path.is_empty());
    let mut known = known();
    known.is_from_flag = flag.is_some();
    known.source = flag.or_else(|| variable.map(|path| Source::File(path.into())));
    if is_daemon && known.source_to_pass_on().is_some() {
        known.source = Some(Source::File("-".into()));
    }
}

/// Whether a volume that is not encrypted must be refused.
pub fn expects_encryption() -> bool {
    is_given_by_flag() && !ALLOWS_PLAIN.load(Ordering::Relaxed)
}

/// For a command with several volumes, of which the password may be for only some.
pub fn allow_plain_volumes() {
    ALLOWS_PLAIN.store(true, Ordering::Relaxed);
}

/// Whether a flag names a password. The variable may be set for other volumes than the one at hand.
pub fn is_given_by_flag() -> bool {
    known().is_from_flag
}

/// Whether a flag or the variable names one.
pub fn is_given() -> bool {
    known().source.is_some()
}

/// The password that a daemon is to find on its standard input, if any.
pub fn text_for_daemon() -> Result<Option<Zeroizing<String>>> {
    let mut known = known();
    let text = known.source_to_pass_on().map(Source::text).transpose()?;
    // This process may need it too, and a pipe gives it only once.
    known.given = text.as_ref().map(|text| Password::new(text).map_err(|error| error.to_string()));
    Ok(text)
}

pub fn keyring() -> &'static Keyring {
    &KEYRING
}

/// For a command that does without a password that it has not been given.
pub fn never_ask() {
    MAY_ASK.store(false, Ordering::Relaxed);
}

/// Wipes the passwords, and the keys of the volumes that are not open.
pub fn forget() {
    KEYRING.clear();
    *known() = Known::default();
    never_ask();
}

/// The password for a new volume: from `source`, or else the one that was given, or else a typed one.
pub fn for_new_volume(source: Option<&Source>, must_ask: bool) -> Result<Password> {
    let mut known = known();
    let password = match source {
        Some(source) => source.read()?,
        None if !must_ask && known.source.is_some() => {
            return Ok(known.given()?.expect("there is a source"));
        }
        None if password::can_ask() => password::ask_for_new()?,
        None if must_ask => {
            return Err(usage("there is no terminal to ask on; give --new-password-file"));
        }
        None => return Err(usage(format_args!("--encrypt needs a password; give {WAYS}"))),
    };
    known.others.push(password.clone());
    Ok(password)
}

/// Offers each password that is known, and then, if none was named, asks the person at the terminal.
fn answer(
    PasswordRequest { label, wrong, .. }: PasswordRequest<'_>,
) -> Result<Option<Password>, Error> {
    let mut known = known();
    let given = known.given()?;
    if let Some(password) = given.iter().chain(&known.others).nth(wrong) {
        return Ok(Some(password.clone()));
    }
    let tries = known.tries.entry(label.id).or_default();
    if given.is_some()
        || *tries == TRIES
        || !MAY_ASK.load(Ordering::Relaxed)
        || !password::can_ask()
    {
        return Ok(None);
    }
    if *tries > 0 {
        note("the password is wrong");
    }
    let name = [&label.name, &label.barcode].into_iter().find(|name| !name.is_empty());
    let name = name.map_or("the volume".to_owned(), |name| printable(name.as_bytes()));
    let typed = password::ask(&format!("Password for {name}: "));
    let typed = typed.map_err(|error| Error::PasswordSource(format!("{error:#}")))?;
    *tries = if typed.is_some() { *tries + 1 } else { TRIES };
    known.others.extend(typed.clone());
    Ok(typed)
}
