//! A PostgreSQL server of a test's own, from Debian's package, on a socket in a temporary folder.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use crate::scene::eventually;

/// The server refuses to run as root, so it runs as nobody.
pub const SERVER_USER: u32 = 65534;

pub struct Postgres {
    folder: tempfile::TempDir,
    server: Child,
}

fn program(name: &str, folder: &Path) -> Command {
    let versions =
        fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed; run tests/run");
    let programs = versions.flatten().map(|version| version.path().join("bin").join(name));
    let mut command =
        Command::new(programs.filter(|path| path.exists()).max().expect("it is there"));
    command.env_clear().uid(SERVER_USER).gid(SERVER_USER).current_dir(folder).stdin(Stdio::null());
    command
}

impl Postgres {
    /// A server that trusts whoever reaches its socket. `settings` are more arguments for it.
    pub fn start(settings: &[&str]) -> Self {
        let folder = tempfile::Builder::new().prefix("tapefs-postgres-").tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o700)).unwrap();
        chown(&folder, Some(SERVER_USER), Some(SERVER_USER)).unwrap();
        let made = program("initdb", folder.path())
            .args([
                "--no-sync",
                "--auth=trust",
                "--username=postgres",
                "--locale=C",
                "-E",
                "UTF8",
                "data",
            ])
            .output()
            .unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        let log = folder.path().join("log");
        let mut command = program("postgres", folder.path());
        command.args(["-D", "data", "--listen_addresses=", "-k"]).arg(folder.path()).args(settings);
        // SAFETY: the closure makes one system call, and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::QUIT))?)) };
        let server = command.stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
        let mut this = Self { folder, server };
        eventually("the server is ready", || {
            let said = fs::read_to_string(&log).unwrap();
            assert!(this.server.try_wait().unwrap().is_none(), "{said}");
            said.contains("ready to accept connections")
        });
        this
    }

    /// The folder of its socket.
    pub fn folder(&self) -> PathBuf {
        self.folder.path().to_owned()
    }

    /// The URL of its first database, for its superuser.
    pub fn url(&self) -> String {
        format!("postgres://postgres@/postgres?host={}", self.folder.path().display())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // This asks for an immediate shutdown, in which the server also ends its children.
        _ = kill_process(Pid::from_child(&self.server), Signal::QUIT);
        _ = self.server.wait();
    }
}
