//! `tapefs serve`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, bail};
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tapecore::Drive;
use tapecore::iscsi::{Chap, Target};
use tapefs_index::Digest;

use crate::cartridge::robot_quirks::{self, RobotQuirk};
use crate::cartridge::{CartridgeArgs, library};
use crate::input::{text_file, usage};
use crate::output::{Output, log, note};

const PORT: u16 = 3260;

#[derive(clap::Args)]
#[command(mut_arg("cartridge", |cartridge| cartridge.help("The cartridge's folder, or a library's")))]
pub struct Serve {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// An address, a port or both. Port 0 takes any that is free
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:3260", value_parser = parse_address)]
    listen: SocketAddr,
    /// The target's name
    #[arg(long, value_name = "IQN", default_value = "iqn.2026-12.invalid.tapefs:drive", value_parser = parse_name)]
    name: String,
    /// Ask initiators for the CHAP secret in this file, as any address but loopback must
    #[arg(long, value_name = "FILE")]
    chap_secret_file: Option<PathBuf>,
    /// The name that goes with that secret
    #[arg(long, value_name = "NAME", default_value = "tapefs", requires = "chap_secret_file")]
    chap_user: String,
    /// Let several hosts log in at once. Only their reservations then keep them apart
    #[arg(long)]
    shared: bool,
    /// Have a library's robot behave as a real one may; give it again for more
    #[arg(long, value_name = "QUIRK", value_delimiter = ',', ignore_case = true)]
    robot_quirk: Vec<RobotQuirk>,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().replace("localhost", "127.0.0.1");
    let address =
        text.trim_matches(['[', ']']).parse::<IpAddr>().map(|address| (address, PORT).into());
    let port =
        text.trim_start_matches(':').parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    text.parse().ok().or(address.ok()).or(port.ok()).ok_or("give numbers, such as 127.0.0.1:3260")
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-:".contains(&byte));
    let valid = plain
        && text.len() <= 223
        && ["iqn.", "eui.", "naa."].iter().any(|kind| text.starts_with(kind));
    valid.then(|| text.to_owned()).ok_or("give a name such as iqn.2026-12.com.example:tape1")
}

impl Serve {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let Self { cartridge, listen, name, .. } = &self;
        let chap = self.chap_secret_file.as_deref().map(|path| self.chap(path)).transpose()?;
        if !Target::may_listen(*listen, chap.as_ref()) {
            return Err(usage(format_args!(
                "other machines can reach {listen}, so it needs CHAP; add --chap-secret-file"
            )));
        }
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let target = match library::is_folder(&cartridge.path) {
            true => self.bind_library(chap)?,
            false => self.bind_drive(chap)?,
        };
        let target = target
            .with_context(|| format!("cannot listen on {listen}; choose another --listen"))?;
        if self.shared {
            target.share();
        }
        let address = target.address()?;
        let url = format!("iscsi://{address}/{name}/0");
        tracing::info!(cartridge = %cartridge.path.display(), url, "serving");
        let mut report = json!({ "url": url, "address": address, "target": name });
        if library::is_folder(&cartridge.path) {
            report["changer_url"] = format!("iscsi://{address}/{name}/1").into();
        }
        output.report(&report, |output| output.line(&url))?;
        output.flush()?;
        let serving = target.clone();
        thread::spawn(move || {
            serving.serve(|peer, event| log::report(format_args!("{peer}: {event}")))
        });
        signals.forever().next();
        target.close().with_context(|| cartridge.path.display().to_string())
    }

    /// The inner error is about the address.
    fn bind_drive(&self, chap: Option<Chap>) -> Result<io::Result<Arc<Target>>> {
        let Self { cartridge, listen, name, .. } = self;
        let shown = cartridge.path.display();
        if !self.robot_quirk.is_empty() {
            return Err(usage(format_args!("--robot-quirk is for a library, and {shown} is none")));
        }
        let loaded = cartridge.open()?;
        let mut options = cartridge.drive.options(loaded.specification().media)?;
        let is_blank = loaded.is_blank();
        // Hosts tell drives apart by this, so it goes with the target and not with the cartridge.
        let identity = Digest::of(format!("{listen}/{name}").as_bytes());
        options.serial = identity.0.first_chunk().copied().map(u32::from_be_bytes);
        let drive = Drive::with(loaded, options);
        if let Some(cause) = drive.write_refusal() {
            note(format_args!("{shown}: serving read-only: {cause}"));
        }
        Ok(Target::bind(drive, *listen, name, chap).inspect(|target| {
            if !is_blank {
                target.guard_contents();
            }
        }))
    }

    fn bind_library(&self, chap: Option<Chap>) -> Result<io::Result<Arc<Target>>> {
        let CartridgeArgs { path, drive, .. } = &self.cartridge;
        let quirks = robot_quirks::combine(&self.robot_quirk);
        let drives = library::open_with_quirks(path, drive, quirks)?.power_on();
        let drives = drives.map_err(|error| library::explain(path, error))?;
        let target = Target::bind_library(drives, self.listen, &self.name, chap);
        Ok(target.inspect(|target| target.guard_contents()))
    }

    fn chap(&self, path: &Path) -> Result<Chap> {
        let lines = text_file::read_lines(path)?;
        let shown = path.display();
        let lines: Vec<_> =
            lines.iter().map(|line| line.trim_ascii()).filter(|line| !line.is_empty()).collect();
        let [secret] = lines[..] else {
            bail!("{shown} must have one line, the secret, and has {}", lines.len())
        };
        if path
            .metadata()
            .is_ok_and(|status| status.is_file() && status.permissions().mode() & 0o044 != 0)
        {
            note(format_args!("other users can read {shown}; run `chmod 600 {shown}`"));
        }
        Chap::new(&self.chap_user, secret).with_context(|| {
            format!(
                "the secret in {shown} must have at least {} characters",
                Chap::MIN_SECRET_BYTES
            )
        })
    }
}
