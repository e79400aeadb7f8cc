//! `tapefs catalog find`.

use anyhow::Result;
use serde_json::json;
use tapefs_index::{Digest, Timestamp};

use crate::archive::catalog::{Catalog, CatalogFile, CatalogVolume, Query};
use crate::input::moment::Period;
use crate::input::pattern::Pattern;
use crate::output::{Output, counted, note, printable, text_of, time};

#[derive(clap::Args)]
pub struct Find {
    #[command(flatten)]
    conditions: Conditions,
    /// Look among the files and versions that only earlier generations have
    #[arg(long)]
    deleted: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Conditions {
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

impl Find {
    /// True if anything matches.
    pub fn run(self, catalog: &Catalog, output: &mut Output) -> Result<bool> {
        let Conditions { glob, after, before, date, digest } = self.conditions;
        let first = date.or(after).map(|period| period.start.as_second());
        // The catalog has whole seconds, so a second that a time falls within counts on both sides.
        let before = before.map(|Period { start, .. }| {
            start.as_second() - i64::from(start.subsec_nanosecond() <= 0)
        });
        let last = date.map(|day| day.end.as_second()).or(before);
        let pattern = glob.as_deref().map(Pattern::new);
        let query = Query { pattern, modified: (first, last), digest, deleted: self.deleted };

        // JSON is written as it goes, since there may be millions of rows.
        let mut found = false;
        output.text(if output.json { "[" } else { "" })?;
        catalog.find(&query, |known, file| {
            let is_later = std::mem::replace(&mut found, true);
            output.text(if output.json && is_later { ",\n" } else { "" })?;
            print(output, known, &file)
        })?;
        output.text(if output.json { "]\n" } else { "" })?;
        if !found || query.deleted {
            output.flush()?;
            advise(&catalog.volumes()?, &query, found);
        }
        Ok(found)
    }
}

fn print(output: &mut Output, known: &CatalogVolume, file: &CatalogFile) -> Result<()> {
    let modified = Timestamp::try_from((file.modified, 0)).map_err(anyhow::Error::msg)?;
    let barcodes = known.barcodes_of(&file.members);
    let locations = known.locations_of(&file.members);
    if output.json {
        return Ok(output.value(&json!({
            "path": text_of(&file.path),
            "type": file.kind,
            "size": file.size,
            "mtime": time::exact(modified),
            "blake3": Some(hex::encode(&file.blake3)).filter(|digest| !digest.is_empty()),
            "cartridge": known.cartridge,
            "label": known.label,
            "barcode": known.barcode,
            "barcodes": barcodes,
            "locations": locations,
            "volume": known.volume,
            "generation": file.last_generation.unwrap_or(known.generation),
            "deleted": file.last_generation.is_some(),
            "also_at": known.also_at,
        }))?);
    }
    output.text(known.title_with(&barcodes))?;
    if !locations.is_empty() {
        output.text(format_args!(" [{}]", printable(locations.join("; ").as_bytes())))?;
    }
    if let Some(generation) = file.last_generation {
        output.text(format_args!(" --at {generation}"))?;
    }
    output.text(format_args!("  {} {:12}  ", time::local(modified), file.size))?;
    output.path(&file.path)?;
    Ok(output.line("")?)
}

/// Says why a search may have missed something.
fn advise(volumes: &[CatalogVolume], query: &Query, found: bool) {
    if !found {
        let hint = match query {
            Query { digest: Some(_), .. } => "; a file that was changed in place has no digest",
            Query { deleted: false, .. } => "; --deleted looks in earlier generations",
            _ => "",
        };
        note(format_args!("nothing matches, in {}{hint}", counted(volumes.len() as u64, "volume")));
    }
    let mut incomplete = volumes.iter().filter(|known| query.deleted && !known.has_history);
    if let Some(first) = incomplete.next() {
        let others = match incomplete.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        note(format_args!(
            "the catalog lacks earlier generations of {}{others}; `tapefs catalog add` reads them",
            first.title()
        ));
    }
}
