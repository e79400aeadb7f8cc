//! `tapefs catalog`: which cartridge holds a file, without loading any.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use serde_json::json;
use tapefs_index::{Digest, Timestamp};

use crate::archive::catalog::{self, CatalogCartridge, Query, Removed, Store};
use crate::cartridge::CartridgeArgs;
use crate::host::xdg;
use crate::input::moment::Period;
use crate::input::pattern::Pattern;
use crate::output::{Output, Written, counted, note, printable, size, status, text_of, time};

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
        /// Cartridges, tape devices or libraries
        #[arg(value_name = "CART", required = true)]
        cartridges: Vec<PathBuf>,
        /// Add only this volume of a library: its label or its id [default: all]
        #[arg(long, value_name = "LABEL")]
        volume: Option<String>,
    },
    /// Say which cartridges hold a file
    Find(Find),
    /// List the cartridges
    List {
        /// Only the volumes of which some part is on just one cartridge
        #[arg(long)]
        one_copy: bool,
    },
    /// Forget a cartridge, a twin, or a whole set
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
            Action::Add { cartridges, volume } => {
                let place =
                    |path| CartridgeArgs { volume: volume.clone(), ..CartridgeArgs::at(path) };
                add(open, &cartridges.into_iter().map(place).collect::<Vec<_>>(), output)
            }
            Action::List { .. } if !path.exists() => Ok(print(output, &[]).map(|()| true)?),
            _ if !path.exists() => bail!(
                "there is no catalog at {}; `tapefs catalog add CART` starts one",
                path.display()
            ),
            Action::List { one_copy } => {
                let mut volumes = open()?.cartridges()?;
                volumes.retain(|known| !one_copy || known.copies == 1);
                Ok(print(output, &volumes).map(|()| true)?)
            }
            Action::Find(find) => find.run(&open()?, output),
            Action::Remove { name } => remove(&mut open()?, &name, output),
        };
        done.map(status).map_err(|error| {
            if error.is::<rusqlite::Error>() {
                error.context(format!("the catalog {}", path.display()))
            } else {
                error
            }
        })
    }
}

/// True if every volume was added whole.
fn add(
    open: impl Fn() -> Result<Store>,
    places: &[CartridgeArgs],
    output: &mut Output,
) -> Result<bool> {
    let (added, is_all) = catalog::add(open, places)?;
    output.report(&added, |output| {
        added.iter().try_for_each(|added| added.cartridge.print(output))
    })?;
    Ok(is_all && added.iter().all(|added| added.problems.is_empty()))
}

fn remove(store: &mut Store, name: &str, output: &mut Output) -> Result<bool> {
    let (removed, line) = match catalog::remove(store, name)? {
        Removed::Volume(known) => (known.clone(), format!("removed {}", known.title())),
        Removed::Copy(known) => {
            let line = format!(
                "removed {name}; the volume {} stays, on its other cartridges",
                known.volume
            );
            (known, line)
        }
    };
    output.report(&[&removed], |output| output.line(&line))?;
    Ok(true)
}

fn print(output: &mut Output, cartridges: &[CatalogCartridge]) -> Written {
    output.report(&cartridges, |output| cartridges.iter().try_for_each(|known| known.print(output)))
}

impl CatalogCartridge {
    fn print(&self, output: &mut Output) -> Written {
        let Self { media, generation, volume, .. } = self;
        let files = counted(self.files as u64, "file");
        let bytes = size::show(self.bytes as u64);
        output.line(format_args!(
            "{}: {media}, generation {generation}, {files}, {bytes}, volume {volume}",
            self.title()
        ))?;
        for place in &self.also_at {
            let barcodes = match place.barcodes.join(", ") {
                joined if joined.is_empty() => joined,
                joined => format!(" ({joined})"),
            };
            let title = printable(format!("{}{barcodes}", place.cartridge).as_bytes());
            let behind = if place.generation < *generation { ", which is behind" } else { "" };
            output
                .line(format_args!("  also at {title}: generation {}{behind}", place.generation))?;
        }
        Ok(())
    }

    /// The volume's path, with its barcodes and label.
    fn title(&self) -> String {
        self.title_with(&self.barcodes)
    }

    fn title_with(&self, barcodes: &[String]) -> String {
        let marks = barcodes.iter().chain([&self.label]).map(String::as_str);
        let marks: Vec<_> = marks.filter(|mark| !mark.is_empty()).collect();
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
        store.find(&query, |file| {
            let Some(known) = cartridges.get(&file.cartridge) else { return Ok(()) };
            let modified = Timestamp::try_from((file.modified, 0)).map_err(anyhow::Error::msg)?;
            let barcodes = store.barcodes_under(known, &file.path)?;
            let separator = if std::mem::replace(&mut found, true) { ",\n" } else { "" };
            if !output.json {
                output.text(format_args!(
                    "{}  {} {:12}  ",
                    known.title_with(&barcodes),
                    time::local(modified),
                    file.size
                ))?;
                output.path(&file.path)?;
                return Ok(output.line("")?);
            }
            output.text(separator)?;
            Ok(output.value(&json!({
                "path": text_of(&file.path),
                "type": file.kind,
                "size": file.size,
                "mtime": time::exact(modified),
                "blake3": file.blake3.map(hex::encode),
                "cartridge": known.cartridge,
                "label": known.label,
                "barcode": known.barcode,
                "barcodes": barcodes,
                "volume": known.volume,
                "generation": known.generation,
                "also_at": known.also_at,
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
