//! A folder to run the binary in, which leaves no mount or daemon behind however a test ends.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tapecore::{EmulatedLibrary, Library, LibraryOptions};

/// Shell words that run what follows as a user who owns nothing.
pub const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

pub struct Scene {
    folder: tempfile::TempDir,
    variables: Vec<(String, String)>,
}

impl Default for Scene {
    fn default() -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests need root; run tests/run");
        let binary =
            std::env::var_os("TAPEFS").expect("TAPEFS must name the binary; run tests/run");
        let folder = tempfile::Builder::new().prefix("tapefs-test-").tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        // Its own name for the binary marks the scene's processes, and other users can reach it.
        fs::create_dir(folder.path().join("bin")).unwrap();
        let scene = Self { folder, variables: Vec::new() };
        let own = scene.path("bin/tapefs");
        if fs::hard_link(&binary, &own).is_err() {
            assert!(Command::new("cp").arg(&binary).arg(&own).status().unwrap().success());
        }
        scene
    }
}

impl Scene {
    /// A scene with a new full-size volume `t.tape` mounted on `m`.
    pub fn mounted() -> Self {
        let scene = Self::default();
        scene.sh("tapefs mount --create t.tape m");
        scene
    }

    /// As [`Scene::mounted`], formatted with `options`.
    pub fn formatted(options: &str) -> Self {
        let scene = Self::default();
        scene.sh(&format!("tapefs format t.tape {options}; mkdir m; tapefs mount t.tape m"));
        scene
    }

    /// Puts a variable in the environment of every later script.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.variables.push((name.to_owned(), value.to_owned()));
    }

    pub fn remount(&self) {
        self.sh("tapefs unmount m; tapefs mount t.tape m");
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(relative)
    }

    /// A script for bash that stops at its first failure, with `tapefs` on its path.
    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(&self.folder)
            .stdin(Stdio::null());
        command
            .env("PATH", format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", self.path("bin").display()));
        command.env("HOME", self.folder.path()).env("LC_ALL", "C").env("TZ", "UTC");
        command.env_remove("XDG_CACHE_HOME").env_remove("XDG_DATA_HOME");
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG"))
        {
            command.env_remove(name);
        }
        command.env_remove("TAPEFS_CATALOG");
        command.env_remove("TAPEFS_PASSWORD_FILE").envs(self.variables.iter().cloned());
        command
    }

    pub fn attempt(&self, script: &str) -> Output {
        self.command(script).output().unwrap()
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.attempt(script);
        let [printed, errors] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "{script}\n{}\n{printed}{errors}", output.status);
        printed.trim_end().to_owned()
    }

    /// Runs a script that must end with `code`, and say `words` on standard error.
    #[track_caller]
    pub fn says(&self, script: &str, code: i32, words: &str) {
        let output = self.attempt(script);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && errors.contains(words),
            "{script}\n{}\n{errors}",
            output.status
        );
    }

    /// Runs `tapefs ARGUMENTS --json`, which must end with `code`.
    #[track_caller]
    pub fn json_with(&self, code: i32, arguments: &str) -> Value {
        let output = self.attempt(&format!("tapefs {arguments} --json"));
        let [printed, errors] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert_eq!(output.status.code(), Some(code), "{arguments}\n{printed}{errors}");
        serde_json::from_str(&printed).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        self.json_with(0, arguments)
    }

    /// One of the drive's counters for the mount on `m`.
    pub fn drive(&self, counter: &str) -> f64 {
        self.json("status m")["drive"][counter].as_f64().unwrap()
    }

    /// The daemon of the mount on `m`.
    pub fn daemon(&self) -> Pid {
        Pid::from_raw(self.json("status m")["pid"].as_i64().unwrap() as i32).unwrap()
    }

    /// Signals the daemon of the mount on `m`, and waits for it to end.
    pub fn stop_daemon(&self, signal: Signal) {
        let daemon = self.daemon();
        kill_process(daemon, signal).unwrap();
        eventually("the daemon ends", || !self.processes().contains(&daemon));
    }

    /// Every difference that rsync can see between two trees, contents included.
    pub fn differences(&self, from: &str, to: &str) -> String {
        self.sh(&format!("rsync -aHAXcni --delete --modify-window=-1 {from}/ {to}/"))
    }

    /// The processes that are running this scene's binary, in any of their threads.
    fn processes(&self) -> Vec<Pid> {
        let ours = |process: &fs::DirEntry| {
            let mut threads =
                fs::read_dir(process.path().join("task")).into_iter().flatten().flatten();
            threads.any(|thread| {
                fs::read_link(thread.path().join("exe"))
                    .is_ok_and(|binary| binary == self.path("bin/tapefs"))
            })
        };
        let processes = fs::read_dir("/proc").unwrap().flatten().filter(ours);
        processes
            .filter_map(|process| Pid::from_raw(process.file_name().to_str()?.parse().ok()?))
            .collect()
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        for process in self.processes() {
            _ = kill_process(process, Signal::KILL);
        }
        let table = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        for directory in table.lines().rev().filter_map(|line| line.split(' ').nth(1)) {
            if Path::new(directory).starts_with(self.folder.path()) {
                _ = Command::new("umount")
                    .args(["--lazy", "--no-canonicalize", &directory.replace("\\040", " ")])
                    .status();
            }
        }
    }
}

/// Opens the emulated library in a folder, as a command does.
pub fn library(path: &Path) -> Arc<dyn Library> {
    Arc::new(EmulatedLibrary::open(path, LibraryOptions::default()).unwrap())
}

/// Waits for something that another process or thread brings about.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(10));
    }
}
