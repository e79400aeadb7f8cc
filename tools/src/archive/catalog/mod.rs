//! `tapefs catalog`: which cartridge holds a file, with the cartridges on a shelf.

mod store;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use serde_json::json;
use tapefs_index::{Digest, Timestamp};

use crate::cartridge::{CartridgeArgs, source_name};
use crate::host::xdg;
use crate::input::moment::Period;
use crate::input::pattern::Pattern;
use crate::output::problems::Problems;
use crate::output::{self, Output, Written, counted, note, printable, size, status, text_of, time};
use store::{CatalogCartridge, Query, Store};

#[derive(clap::Args)]
pub struct Catalog {
    #[command(subcommand)]
    action: Action,
    /// The catalog's file [default: ~/.local/share/tapefs/catalog.sqlite]
    #[arg(long, global = true, value_name = "FILE")]
    catalog: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Enter cartridges' files, or bring them up to date
    Add {
        #[arg(value_name = "CART", required = true)]
        cartridges: Vec<PathBuf>,
    },
    /// Say which cartridges hold a file
    Find(Find),
    /// List the cartridges
    List,
    /// Forget a cartridge
    Remove {
        /// Its path, barcode, label, serial number or volume id
        #[arg(value_name = "CART")]
        name: String,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Find {
    /// A name at any depth, a path from the root, or a quoted glob of either
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    glob: Option<String>,
    /// Modified then or later, such as 2026-03-01
    #[arg(long, value_name = "TIME", visible_alias = "since")]
    after: Option<Period>,
    /// Modified earlier than that
    #[arg(long, value_name = "TIME")]
    before: Option<Period>,
    /// Modified on that day
    #[arg(long, value_name = "DATE", conflicts_with_all = ["after", "before"])]
    date: Option<Period>,
    /// With this BLAKE3 digest, as b3sum prints it
    #[arg(long, value_name = "HEX", visible_alias = "blake3", value_parser = parse_digest)]
    digest: Option<Digest>,
}

fn parse_digest(text: &str) -> Result<Digest, &'static str> {
    blake3::Hash::from_hex(text.trim())
        .map(Digest::from)
        .map_err(|_| "give the 64 hex digits that b3sum prints")
}

impl Catalog {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let path = self
            .catalog
            .or_else(|| Some(xdg::data()?.join("catalog.sqlite")))
            .context("there is no home folder; give --catalog")?;
        let open = || {
            Store::open(&path)
                .with_context(|| format!("cannot open the catalog {}", path.display()))
        };
        let done = match self.action {
            Action::Add { cartridges } => add(open, cartridges, output),
            Action::List if !path.exists() => Ok(print(output, &[]).map(|()| true)?),
            _ if !path.exists() => bail!(
                "there is no catalog at {}; `tapefs catalog add CART` starts one",
                path.display()
            ),
            Action::List => Ok(print(output, &open()?.cartridges()?).map(|()| true)?),
            Action::Find(find) => find.run(&open()?, output),
            Action::Remove { name } => remove(&mut open()?, &name, output),
        };
        done.map(status).map_err(|error| match error.is::<rusqlite::Error>() {
            true => error.context(format!("the catalog {}", path.display())),
            false => error,
        })
    }
}

/// A cartridge that `add` has read, as the catalog now has it.
#[derive(serde::Serialize)]
struct Added {
    #[serde(flatten)]
    known: CatalogCartridge,
    problems: Problems,
}

/// A cartridge that cannot be read is named, and the others are still added. One that has lost
/// commits does not replace what the catalog knew of them.
fn add(open: impl Fn() -> Result<Store>, paths: Vec<PathBuf>, output: &mut Output) -> Result<bool> {
    let (count, mut added) = (paths.len(), Vec::new());
    for path in paths {
        let args = CartridgeArgs::at(path);
        let read =
            args.volume().and_then(|(mut volume, info)| Ok((info, args.load(&mut volume, None)?)));
        let Ok((info, loaded)) = read.inspect_err(|error| note(format_args!("{error:#}"))) else {
            continue;
        };
        let (mut store, source) = (open()?, source_name(&args.path));
        let (tree, problems) = (&loaded.tree, Problems::of(&loaded));
        let volume = tree.label().id.to_string();
        let knows_more = |known: &CatalogCartridge| {
            known.volume == volume && known.generation as u64 >= tree.generation().0
        };
        if !problems.is_empty()
            && let Some(known) = store.cartridges()?.into_iter().find(knows_more)
        {
            note(format_args!(
                "{source}: the catalog keeps generation {}, which it had already",
                known.generation
            ));
            added.push(Added { known, problems });
            continue;
        }
        for twin in store
            .cartridges()?
            .iter()
            .filter(|known| known.volume == volume && known.serial != info.serial)
        {
            note(format_args!(
                "{source} is the same volume as {}, and takes its place in the catalog",
                twin.cartridge
            ));
        }
        let bar = output::progress_in_files("Adding", tree.inode_count());
        let id = store.add(tree, [&source, &info.serial, info.media_name()], || bar.inc(1))?;
        drop(bar);
        for known in store.cartridges()? {
            if known.id == id {
                added.push(Added { known, problems: problems.clone() });
            } else if known.cartridge == source {
                note(format_args!(
                    "another volume was once at {source}; if it has been erased, run `tapefs catalog remove {}`",
                    known.volume
                ));
            }
        }
    }
    output.report(&added, |output| added.iter().try_for_each(|added| added.known.print(output)))?;
    Ok(added.len() == count && added.iter().all(|added| added.problems.is_empty()))
}

fn remove(store: &mut Store, name: &str, output: &mut Output) -> Result<bool> {
    let source = source_name(Path::new(name));
    let mut named = store.cartridges()?;
    named.retain(|known| {
        let names = [&known.volume, &known.barcode, &known.label, &known.serial];
        !name.is_empty()
            && (known.cartridge == source
                || names.iter().any(|known| known.eq_ignore_ascii_case(name)))
    });
    match &named[..] {
        [] => bail!("{name} is not in the catalog; `tapefs catalog list` shows what is"),
        [known] => store.remove(known.id)?,
        several => {
            let volumes: Vec<_> = several.iter().map(|known| &*known.volume).collect();
            bail!("{name} could be any of these volumes; name one: {}", volumes.join(", "))
        }
    }
    output.report(&named, |output| output.line(format_args!("removed {}", named[0].title())))?;
    Ok(true)
}

fn print(output: &mut Output, cartridges: &[CatalogCartridge]) -> Written {
    output.report(&cartridges, |output| cartridges.iter().try_for_each(|known| known.print(output)))
}

impl CatalogCartridge {
    fn print(&self, output: &mut Output) -> Written {
        let Self { media, generation, volume, .. } = self;
        let (files, bytes) = (counted(self.files as u64, "file"), size::show(self.bytes as u64));
        output.line(format_args!(
            "{}: {media}, generation {generation}, {files}, {bytes}, volume {volume}",
            self.title()
        ))
    }

    /// Where it was, and what is written on it.
    fn title(&self) -> String {
        let marks: Vec<_> =
            [&*self.barcode, &self.label].into_iter().filter(|mark| !mark.is_empty()).collect();
        let title = if marks.is_empty() {
            self.cartridge.clone()
        } else {
            format!("{} ({})", self.cartridge, marks.join(", "))
        };
        printable(title.as_bytes())
    }
}

impl Find {
    fn run(self, store: &Store, output: &mut Output) -> Result<bool> {
        let first = self.date.or(self.after).map(|period| period.start.as_second());
        // The catalog has whole seconds, so a second that a time falls within counts on both sides.
        let before = self.before.map(|Period { start, .. }| {
            start.as_second() - i64::from(start.subsec_nanosecond() <= 0)
        });
        let last = self.date.map(|day| day.end.as_second()).or(before);
        let pattern = self.glob.as_deref().map(Pattern::new);
        let query = Query { pattern, modified: (first, last), digest: self.digest };
        let cartridges: HashMap<_, _> =
            store.cartridges()?.into_iter().map(|known| (known.id, known)).collect();

        // JSON is written as it goes, since there may be millions of rows.
        let mut found = false;
        output.text(if output.json { "[" } else { "" })?;
        store.find(&query, |entry| {
            let Some(known) = cartridges.get(&entry.cartridge) else { return Ok(()) };
            let modified = Timestamp::try_from((entry.modified, 0)).map_err(anyhow::Error::msg)?;
            let separator = if std::mem::replace(&mut found, true) { ",\n" } else { "" };
            if !output.json {
                output.text(format_args!(
                    "{}  {} {:12}  ",
                    known.title(),
                    time::local(modified),
                    entry.size
                ))?;
                output.path(&entry.path)?;
                return Ok(output.line("")?);
            }
            output.text(separator)?;
            Ok(output.value(&json!({
                "path": text_of(&entry.path),
                "type": entry.kind,
                "size": entry.size,
                "mtime": time::exact(modified),
                "blake3": entry.blake3.map(hex::encode),
                "cartridge": known.cartridge,
                "label": known.label,
                "barcode": known.barcode,
                "volume": known.volume,
                "generation": known.generation,
            }))?)
        })?;
        output.text(if output.json { "]\n" } else { "" })?;
        if !found {
            let hint = if self.digest.is_some() {
                "; a file that was changed in place has no digest"
            } else {
                ""
            };
            note(format_args!(
                "nothing matches, in {}{hint}",
                counted(cartridges.len() as u64, "cartridge")
            ));
        }
        Ok(found)
    }
}
