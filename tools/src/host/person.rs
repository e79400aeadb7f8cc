//! The person who feeds a drive: telling them what is wanted, and hearing that it will not come.
//!
//! A request goes to the terminal and the log, is kept for `status`, and starts the `--on-request`
//! command. That command gets the facts in its environment, because a barcode comes from a tape, and must
//! never be read by a shell as code.

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{IsTerminal, Write, stderr, stdin};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, Once, Weak};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use tapecore::{Operator, Request, Wanted};

use crate::output::{log, printable};

/// The exit status by which the command says that the cartridge cannot be had.
const NOT_TO_BE_HAD: i32 = 3;
/// What is typed on the terminal to say the same.
const SKIP: &str = "skip";
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Where requests are printed once a daemon has left its standard error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Console {
    /// There is no daemon. The process also reads what is typed.
    Own,
    /// On standard error if that is a terminal. A pipe that was kept open would hold up its reader.
    KeptIfTerminal,
    /// On standard error, whose reader waits for the daemon anyway.
    Kept,
}

pub struct Person {
    drive: String,
    command: Option<OsString>,
    /// Where the command runs, since a daemon leaves its working directory.
    directory: Option<PathBuf>,
    /// A copy of standard error.
    console: Option<File>,
    reads_terminal: bool,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    request: Option<Request>,
    /// Counts the requests, so that a late answer to one is not taken for an answer to the next.
    serial: u64,
    is_declined: bool,
    /// How many callers are keeping every request from being made.
    stops: usize,
}

/// Makes every request fail at once, until it is dropped.
pub struct Stop {
    state: Arc<Mutex<State>>,
    has_ended_a_wait: bool,
}

impl Stop {
    pub fn has_ended_a_wait(&self) -> bool {
        self.has_ended_a_wait
    }
}

impl Drop for Stop {
    fn drop(&mut self) {
        lock(&self.state).stops -= 1;
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("no holder of the lock panics")
}

impl Person {
    pub fn new(drive: String, command: Option<OsString>, console: Console) -> Self {
        let keeps_console = console != Console::KeptIfTerminal || stderr().is_terminal();
        let copy = keeps_console.then(|| stderr().as_fd().try_clone_to_owned().ok()).flatten();
        Self {
            drive,
            command,
            directory: env::current_dir().ok(),
            console: copy.map(File::from),
            reads_terminal: console == Console::Own && stdin().is_terminal(),
            state: Arc::default(),
        }
    }

    /// What is being waited for: its barcode if it has one, and the request in words.
    pub fn awaited(&self) -> Option<(Option<String>, String)> {
        let request = lock(&self.state).request.clone()?;
        Some((barcode(&request.wanted).map(str::to_owned), in_words(&request)))
    }

    /// Gives up the request that is being waited for, if there is one.
    pub fn decline(&self) {
        let mut state = lock(&self.state);
        state.is_declined = state.request.is_some();
    }

    /// Gives up that request and every later one.
    pub fn stop(&self) -> Stop {
        let mut state = lock(&self.state);
        state.is_declined = state.request.is_some();
        state.stops += 1;
        Stop { state: self.state.clone(), has_ended_a_wait: state.is_declined }
    }

    /// As [`Person::stop`], for good.
    pub fn dismiss(&self) {
        std::mem::forget(self.stop());
    }

    fn tell(&self, message: &str) {
        let line = printable(format!("{}: {message}", self.drive).as_bytes());
        log::report(&line);
        if let Some(mut console) = self.console.as_ref().filter(|_| log::is_detached()) {
            // The terminal may have been closed since, and the log has the line.
            drop(console.write_all(format!("tapefs: {line}\n").as_bytes()));
        }
    }

    fn start_command(&self, line: &OsString, request: &Request, serial: u64) {
        let kind = match request.wanted {
            Wanted::Cartridge(_) => "cartridge",
            Wanted::Blank(_) => "blank",
            Wanted::Last(_) => "last",
            Wanted::Before(_) => "before",
        };
        let console = || self.console.as_ref().and_then(|console| console.try_clone().ok());
        let mut command = Command::new("/bin/sh");
        command
            .arg("-c")
            .arg(line)
            .env_remove(crate::host::DAEMON_VARIABLE)
            .env("TAPEFS_REQUEST", kind)
            .env("TAPEFS_BARCODE", barcode(&request.wanted).unwrap_or_default())
            .env("TAPEFS_EJECTED", request.ejected.as_deref().unwrap_or_default())
            .env("TAPEFS_REASON", request.rejection.as_deref().unwrap_or_default())
            .env("TAPEFS_MESSAGE", in_words(request))
            .env("TAPEFS_DRIVE", &self.drive)
            .stdin(Stdio::null())
            .stdout(console().map_or_else(Stdio::null, Stdio::from))
            .stderr(console().map_or_else(Stdio::null, Stdio::from));
        if let Some(directory) = self.directory.as_ref().filter(|directory| directory.is_dir()) {
            command.current_dir(directory);
        }
        let mut child = match command.spawn() {
            Ok(child) => child,
            Err(error) => {
                return self.tell(&format!("cannot run the --on-request command: {error}"));
            }
        };
        let state = self.state.clone();
        thread::spawn(move || match child.wait() {
            Ok(status) if status.code() == Some(NOT_TO_BE_HAD) => {
                let mut state = lock(&state);
                state.is_declined |= state.serial == serial && state.request.is_some();
            }
            Ok(status) if !status.success() => {
                log::report(format_args!(
                    "the --on-request command failed ({status}); the request stands"
                ));
            }
            _ => {}
        });
    }
}

impl Operator for Person {
    fn ask(&self, request: &Request) {
        let serial = {
            let mut state = lock(&self.state);
            state.request = Some(request.clone());
            state.serial += 1;
            state.serial
        };
        if self.reads_terminal {
            listen_to_terminal(&self.state);
            self.tell(&format!("{}, or type {SKIP} to go on without it", in_words(request)));
        } else {
            self.tell(&in_words(request));
        }
        if let Some(command) = &self.command {
            self.start_command(command, request, serial);
        }
    }

    fn has_given_up(&self) -> bool {
        let state = lock(&self.state);
        state.is_declined || state.stops > 0
    }

    fn withdraw(&self) {
        let mut state = lock(&self.state);
        state.request = None;
        state.is_declined = false;
    }
}

/// Has a line that says [`SKIP`] decline the request in `state`, and no longer any other drive's.
fn listen_to_terminal(state: &Arc<Mutex<State>>) {
    static ASKING: Mutex<Weak<Mutex<State>>> = Mutex::new(Weak::new());
    static LISTENING: Once = Once::new();
    let asking = || ASKING.lock().expect("no holder of the lock panics");
    *asking() = Arc::downgrade(state);
    LISTENING.call_once(|| {
        thread::spawn(move || {
            let open_request = || asking().upgrade().filter(|state| lock(state).request.is_some());
            loop {
                // Between requests, what is typed may be a password.
                if !is_typed_within(POLL_INTERVAL) {
                    continue;
                }
                let Some(state) = open_request() else {
                    thread::sleep(POLL_INTERVAL);
                    continue;
                };
                let mut line = String::new();
                if !matches!(stdin().read_line(&mut line), Ok(1..)) {
                    return;
                }
                let mut state = lock(&state);
                state.is_declined |=
                    state.request.is_some() && line.trim().eq_ignore_ascii_case(SKIP);
            }
        });
    });
}

fn is_typed_within(time: Duration) -> bool {
    let stdin = stdin();
    let timeout = time.try_into().expect("it is short");
    poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&timeout)).is_ok_and(|ready| ready > 0)
}

fn barcode(wanted: &Wanted) -> Option<&str> {
    match wanted {
        Wanted::Cartridge(barcode) | Wanted::Before(barcode) => Some(barcode),
        Wanted::Blank(barcode) | Wanted::Last(barcode) => barcode.as_deref(),
    }
}

fn in_words(request: &Request) -> String {
    let wanted = match &request.wanted {
        Wanted::Cartridge(barcode) => format!("cartridge {barcode}"),
        Wanted::Blank(Some(barcode)) => format!("a blank cartridge, labelled {barcode}"),
        Wanted::Blank(None) => "a blank cartridge".to_owned(),
        Wanted::Last(Some(barcode)) => {
            format!("the volume's last cartridge, {barcode} or a later one")
        }
        Wanted::Last(None) => "the volume's last cartridge".to_owned(),
        Wanted::Before(barcode) => format!("the cartridge before {barcode}"),
    };
    match (&request.rejection, &request.ejected) {
        (Some(reason), _) => {
            format!("that cartridge is ejected untouched: {reason}; put in {wanted}")
        }
        (None, Some(ejected)) => format!("take out {ejected}, and put in {wanted}"),
        (None, None) => format!("put in {wanted}"),
    }
}
