//! `tapefs copy`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use tapecore::{Cartridge, CartridgeType, Specification};
use tapefs_index::{Finding, InodeNumber, Volume};

use super::format::Choices;
use super::{status, usage};
use crate::cartridge::{self, Cart};
use crate::moment::Moment;
use crate::mount_table::absolute;
use crate::output::{self, Output, counted, note, printable, text_of};
use crate::size;

#[derive(clap::Args)]
#[command(mut_arg("media", |media| media.help("The kind of cartridge [default: what NEW is, or else what CART is]")))]
pub struct Copy {
    #[command(flatten)]
    cartridge: Cart,
    /// The cartridge to write, which is made if it is missing
    #[arg(value_name = "NEW")]
    new: PathBuf,
    #[command(flatten)]
    choices: Choices,
    /// Copy the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME")]
    at: Option<Moment>,
    /// Erase NEW even if it has files
    #[arg(long)]
    force: bool,
}

impl Copy {
    pub fn run(mut self, output: &mut Output) -> Result<ExitCode> {
        let new = Cart { path: self.new.clone(), drive: Default::default() };
        let shown = new.path.display();
        if absolute(&new.path).starts_with(absolute(&self.cartridge.path)) {
            return Err(usage(format_args!(
                "{shown} is the cartridge to be copied, or is in it; name another"
            )));
        }
        let cartridge = self.cartridge.open()?;
        let original = cartridge.specification();
        let mut source = self.cartridge.volume_in(cartridge)?;
        let tree = self.cartridge.load(&mut source, self.at)?.tree;

        let live_bytes = tree.usage()?.live_bytes;
        let ratio = source
            .capacity()?
            .compression
            .map_or(1.0, |(host, stored)| stored as f64 / host.max(1) as f64);
        let mut target = self.target(&new, original, &source, (live_bytes, ratio))?;
        let bar = output::progress("Copying", live_bytes);
        let copied = source
            .copy_to(&tree, &mut target, |bytes| bar.inc(bytes))
            .with_context(|| format!("cannot copy to {shown}, which is left without the files"))?;
        drop((bar, target));
        for path in &copied.damaged {
            note(format_args!("{}: damaged on tape, and not copied", printable(path)));
        }

        let (mut target, loaded) = new.read(None)?;
        let bar = output::progress("Verifying", copied.bytes);
        ensure!(
            copied.verify(&mut target, &loaded.tree, |bytes| bar.inc(bytes))?,
            "{shown} does not read back as it was written; do not rely on it, and copy to another cartridge"
        );
        drop(bar);
        let report = json!({
            "generation": tree.generation(),
            "files": copied.files,
            "bytes": copied.bytes,
            "damaged": copied.damaged.iter().map(|path| text_of(path)).collect::<Vec<_>>(),
            "volume": target.label().id,
            "tape_seconds": source.tape().statistics()?.tape_seconds,
        });
        output.report(&report, |output| {
            output.line(format_args!(
                "{shown}: {}, {}, copied from generation {} and verified",
                counted(copied.files, "file"),
                size::show(copied.bytes),
                tree.generation()
            ))
        })?;
        Ok(status(copied.damaged.is_empty()))
    }

    /// An empty volume with room for `live_bytes` that compress to `ratio` of that.
    fn target(
        &mut self,
        new: &Cart,
        original: Specification,
        source: &Volume,
        (live_bytes, ratio): (u64, f64),
    ) -> Result<Volume> {
        let shown = new.path.display();
        let existing = cartridge::open(&new.path).ok();
        let kind = existing.as_ref().map(Cartridge::specification);
        let wanted =
            self.choices.specification(kind.or(Some(Specification {
                cartridge_type: CartridgeType::Rewritable,
                ..original
            })))?;
        let unused =
            existing.and_then(|cartridge| new.volume_in(cartridge).ok()).and_then(|mut volume| {
                let loaded = volume.load().ok()?;
                // A volume that only seems empty, because its log is damaged, is not to be erased unasked.
                let sound = !loaded.findings.iter().any(Finding::is_damage);
                (sound && loaded.tree.next_inode().0 == InodeNumber::ROOT.0 + 1).then_some(volume)
            });
        self.choices.inherit(wanted, unused.as_ref().unwrap_or(source).label(), unused.is_some());

        let needed = (live_bytes as f64
            * if self.choices.compresses() && wanted.media.channels > 1 { ratio } else { 1.0 })
            as u64;
        if needed > wanted.data_bytes() {
            bail!(
                "the files take about {}, and {shown} would hold {}; choose a larger --media or --capacity",
                size::show(needed),
                size::show(wanted.data_bytes())
            );
        }
        match unused {
            Some(volume) if volume.is_worm() && kind == Some(wanted) => Ok(volume),
            unused => {
                let force = self.force || unused.is_some();
                drop(unused);
                self.choices.format(new, self.choices.blank_cartridge(new, force, true)?)
            }
        }
    }
}
