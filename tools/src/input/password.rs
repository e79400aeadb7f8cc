//! Reading a password from a file, a command or the terminal.
//!
//! The same password must come out whichever editor saved it, on whichever system. Anything that could be
//! read in two ways is refused, since a password that is misread at a format locks its owner out.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, stderr, stdin};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use tapecore::cipher::forbid_core_dumps;
use tapefs_index::Password;
use zeroize::Zeroizing;

use super::text_file;

const MAX_BYTES: usize = 4096;

/// Where a password is to be had without asking a person.
#[derive(Clone)]
pub enum Source {
    /// `-` is standard input.
    File(PathBuf),
    /// A shell command that prints it.
    Command(OsString),
}

impl Source {
    /// The source that one of two flags names, if either does.
    pub fn of(file: &Option<PathBuf>, command: &Option<OsString>) -> Option<Self> {
        file.clone().map(Self::File).or_else(|| command.clone().map(Self::Command))
    }

    pub fn read(&self) -> Result<Password> {
        Ok(Password::new(&self.text()?)?)
    }

    /// The password's one line.
    pub fn text(&self) -> Result<Zeroizing<String>> {
        forbid_core_dumps();
        match self {
            Self::File(path) => {
                let read = || parse(&read_bounded(open(path)?)?);
                read().with_context(|| format!("cannot take a password from {}", path.display()))
            }
            Self::Command(line) => run(line)
                .and_then(|printed| parse(&printed))
                .context("cannot take a password from the password command"),
        }
    }
}

/// Standard input is opened afresh, because its shared buffer is never wiped.
fn open(path: &Path) -> io::Result<File> {
    if path == Path::new("-") {
        Ok(stdin().as_fd().try_clone_to_owned()?.into())
    } else {
        File::open(path)
    }
}

fn read_bounded(mut source: impl Read) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(vec![0; MAX_BYTES + 1]);
    let mut length = 0;
    loop {
        match source.read(&mut bytes[length..]) {
            Ok(0) => break,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            count => length += count?,
        }
        ensure!(length <= MAX_BYTES, "it has more than {MAX_BYTES} bytes");
    }
    bytes.truncate(length);
    Ok(bytes)
}

fn run(line: &OsStr) -> Result<Zeroizing<Vec<u8>>> {
    let mut child = Command::new("/bin/sh").arg("-c").arg(line).stdout(Stdio::piped()).spawn()?;
    let printed = read_bounded(child.stdout.take().expect("it is piped"));
    let status = child.wait()?;
    let printed = printed?;
    ensure!(status.success(), "it failed ({status})");
    Ok(printed)
}

fn parse(raw: &[u8]) -> Result<Zeroizing<String>> {
    const NOT_TEXT: &str =
        "it is not text in UTF-8 or UTF-16; save it as UTF-8, or encode random bytes with base64";
    let lines = Zeroizing::new(text_file::lines_of(raw).context(NOT_TEXT)?);
    let mut filled = lines.iter().filter(|line| !line.is_empty());
    let line = filled.next().context("it is empty")?;
    let text = str::from_utf8(line).ok().context(NOT_TEXT)?;
    ensure!(
        !text.contains(|character: char| character.is_control() && character != '\t'),
        NOT_TEXT
    );
    ensure!(filled.next().is_none(), "it has more than one line");
    Ok(Zeroizing::new(text.to_owned()))
}

/// Whether there is a person to ask. Under cron, or with errors going to a file, there is none.
pub fn can_ask() -> bool {
    stderr().is_terminal() && File::open("/dev/tty").is_ok()
}

/// Asks on the terminal. None if nothing is typed.
pub fn ask(prompt: &str) -> Result<Option<Password>> {
    forbid_core_dumps();
    let typed = match rpassword::prompt_password(prompt) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        typed => Zeroizing::new(typed.context("cannot read a password from the terminal")?),
    };
    Ok((!typed.is_empty()).then(|| Password::new(&typed)).transpose()?)
}

/// Asks for a new password, twice.
pub fn ask_for_new() -> Result<Password> {
    let Some(password) = ask("New password: ")? else { bail!("no password was typed") };
    ensure!(ask("The same again: ")?.as_ref() == Some(&password), "the two passwords differ");
    Ok(password)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_a_password_gives_the_same() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for saved in [
            " caf\u{e9} 1".into(),
            " caf\u{e9} 1\n".into(),
            " caf\u{e9} 1\r".into(),
            "\u{feff} cafe\u{301} 1\r\n\r\n".into(),
            utf16("\u{feff} caf\u{e9} 1\r\n"),
            utf16(" cafe\u{301} 1"),
        ] {
            let read = Password::new(&parse(&saved).unwrap()).unwrap();
            assert_eq!(read, Password::new(" caf\u{e9} 1").unwrap(), "{saved:?}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for (saved, cause) in [
            (&b""[..], "empty"),
            (b"\xef\xbb\xbf\r\n", "empty"),
            (b"password\nuser: me\n", "more than one line"),
            (b"caf\xe9\n", "not text"),
            (b"random\x00\x01bytes", "not text"),
        ] {
            assert!(parse(saved).unwrap_err().to_string().contains(cause), "{saved:?}");
        }
    }
}
