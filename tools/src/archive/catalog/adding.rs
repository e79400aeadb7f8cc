//! Reading volumes into the catalog, and deciding when what it has already is better.

use anyhow::{Context, Result};
use tapefs_index::{Availability, Contents, GapCause, Generation, Loaded, Set};

use super::catching_up::{History, Update, catch_up, has_lasting_heads};
use super::copies::{self, Copy};
use super::database::{Address, Database, Purpose, transaction};
use super::volumes::{self, CatalogMember, CatalogVolume};
use super::{Catalog, care};
use crate::cartridge::{CartridgeArgs, CartridgeInfo, explain_volume};
use crate::host::mount_table::source_name;
use crate::host::passwords;
use crate::output::problems::Problems;
use crate::output::{self, note};

pub struct AddJob<'a> {
    pub address: &'a Address,
    pub history: History,
    /// Where the cartridges that are found are kept.
    pub location: Option<&'a str>,
}

/// A volume that has been read, as the catalog now has it.
#[derive(serde::Serialize)]
pub struct Added {
    #[serde(flatten)]
    pub volume: CatalogVolume,
    /// How many paths and files had to be entered, changed or taken out.
    pub changes: u64,
    pub problems: Problems,
}

/// A volume that has been loaded.
struct Found {
    set: Set,
    info: CartridgeInfo,
    loaded: Loaded,
    problems: Problems,
    /// Where it is.
    source: String,
    /// The cartridges that are there, with the newest last.
    copies: Vec<Copy>,
    /// Those that have not been reclaimed. Empty unless it has outgrown its first cartridge.
    members: Vec<CatalogMember>,
}

impl AddJob<'_> {
    /// Enters the files of each cartridge, and of the volumes in each library. Returns the volumes that could be
    /// read, and whether that is all of them. The user is told of any other. The catalog is opened only after a
    /// volume has loaded.
    pub fn run(&self, places: &[CartridgeArgs]) -> Result<(Vec<Added>, bool)> {
        passwords::allow_plain_volumes();
        let mut added = Vec::new();
        let mut is_all = true;
        let mut skip = |error: anyhow::Error| {
            note(format_args!("{error:#}"));
            is_all = false;
        };
        for place in places {
            let Ok(present) = volumes_in(place).map_err(&mut skip) else { continue };
            let chosen: Vec<_> = present.iter().map(|id| place.with_volume(id.clone())).collect();
            let takes_each = place.volume.is_none() && !chosen.is_empty();
            for args in if takes_each { &chosen[..] } else { std::slice::from_ref(place) } {
                let Ok(found) = Found::at(args).map_err(&mut skip) else { continue };
                match self.enter(found, &present) {
                    Err(error) if error.is::<tapefs_index::Error>() => {
                        skip(error.context(args.path.display().to_string()));
                    }
                    entered => added.push(entered.map_err(|error| self.address.explain(error))?),
                }
            }
        }
        Ok((added, is_all))
    }

    /// `neighbours` are the ids of the volumes in the same library.
    fn enter(&self, mut found: Found, neighbours: &[String]) -> Result<Added> {
        let catalog = Catalog::open_or_create(self.address)?;
        let id = found.set.membership().set.to_string();
        // The tape is read with no lock held. If another host changes the volume meanwhile, it is read again.
        let changes = loop {
            let known = catalog.volumes()?.into_iter().find(|known| known.volume == id);
            let update = found.update_for(known.as_ref(), self.history)?;
            let changes = update.as_ref().map_or(0, |update| update.count);
            let database = &*catalog.database;
            let was_written = transaction(database, Purpose::Change(&id), || {
                let state =
                    |it: &CatalogVolume| (it.id, it.generation, it.head.clone(), it.has_history);
                if volumes::find(database, &id)?.as_ref().map(state) != known.as_ref().map(state) {
                    return Ok(false);
                }
                self.write(database, &found, &id, update).map(|()| true)
            })?;
            if was_written {
                break changes;
            }
        };
        let (entered, others): (Vec<_>, Vec<_>) =
            catalog.volumes()?.into_iter().partition(|it| it.volume == id);
        let source = &found.source;
        for known in
            others.iter().filter(|it| it.cartridge == *source && !neighbours.contains(&it.volume))
        {
            // A drive takes one cartridge after another, so only the same cartridge tells of an erasure.
            if !crate::cartridge::device::is_device(source.as_ref())
                || known.serial == found.info.serial
            {
                note(format_args!(
                    "another volume was once at {source}; if it has been erased, run `tapefs catalog remove {}`",
                    known.volume
                ));
            }
        }
        let volume = entered
            .into_iter()
            .next()
            .context("another process has removed it from the catalog")?;
        Ok(Added { volume, changes, problems: found.problems })
    }

    fn write(
        &self,
        database: &dyn Database,
        found: &Found,
        id: &str,
        update: Option<Update>,
    ) -> Result<()> {
        if update.is_some() || found.problems.is_empty() {
            copies::insert(database, id, &found.copies)?;
        }
        for (copy, location) in found.copies.iter().filter_map(|copy| Some((copy, self.location?)))
        {
            care::set_location(database, &copy.identity(), location)?;
        }
        let Some(update) = update else { return Ok(()) };
        let cartridge = volumes::put(database, &found.row(&update))?;
        let bar = output::progress_in_files("Adding", update.count);
        for change in update.changes()? {
            let change = change?;
            change.apply(database, cartridge)?;
            bar.inc(change.count() as u64);
        }
        Ok(())
    }
}

/// The ids of a library's volumes. There are none for a cartridge.
fn volumes_in(place: &CartridgeArgs) -> Result<Vec<String>> {
    let mut ids = Vec::new();
    if place.is_library() {
        let cartridges = Contents::of_library(&*place.library()?);
        for (_, contents) in cartridges.map_err(|error| explain_volume(&place.path, error))? {
            if let Some(Contents::Labelled(labelled)) = contents
                && !ids.contains(&labelled.membership.set)
            {
                ids.push(labelled.membership.set);
            }
        }
    }
    Ok(ids.iter().map(ToString::to_string).collect())
}

impl Found {
    fn at(args: &CartridgeArgs) -> Result<Self> {
        let (mut set, info) = args.set()?;
        let loaded = args.load_set(&mut set, None)?;
        let source = source_name(&args.path);
        let copies = Copy::at_hand(&mut set, &loaded.tree, &info, &source)?;
        let mut members = Vec::new();
        if loaded.tree.is_set() {
            for (number, (member, availability)) in set.locate_members()? {
                if availability != Availability::Reclaimed {
                    let id = member.id.to_string();
                    members.push(CatalogMember {
                        number: number.0,
                        id,
                        barcode: member.barcode,
                        serial: member.serial,
                    });
                }
            }
        }
        Ok(Self { set, info, problems: Problems::of(&loaded), loaded, source, copies, members })
    }

    /// None if the entries that the catalog has are to stay.
    fn update_for(
        &mut self,
        known: Option<&CatalogVolume>,
        history: History,
    ) -> Result<Option<Update>> {
        let source = &self.source;
        if let Some(known) = known.filter(|known| self.is_outdone_by(known)) {
            let generation = known.generation;
            note(format_args!(
                "{source}: the catalog keeps generation {generation}, which it had already"
            ));
            return Ok(None);
        }
        if let Some(known) = known.filter(|known| self.is_twin_of(known)) {
            let generation = Generation(known.generation as u64);
            let has_it =
                generation <= self.loaded.tree.generation() && has_lasting_heads(&self.set);
            let own = has_it
                .then(|| self.set.load_generation(&self.loaded.tree, generation).ok())
                .flatten();
            if !known.head.is_empty()
                && own.is_some_and(|own| own.tree.head().to_string() != known.head)
            {
                self.problems.add(format!(
                    "{source} has gone another way than its twin {}, whose files the catalog keeps; to have these instead, first run `tapefs catalog remove {}`",
                    known.cartridge, known.volume
                ));
                return Ok(None);
            }
            if self.loaded.tree.generation() <= generation {
                return Ok(None);
            }
        }
        let update = catch_up(&mut self.set, &self.loaded, known, history)?;
        let mut offline: Vec<_> = update
            .gaps
            .iter()
            .filter_map(|gap| match &gap.cause {
                GapCause::Offline(barcode) => Some(barcode.as_str()),
                _ => None,
            })
            .collect();
        offline.dedup();
        if !offline.is_empty() {
            note(format_args!(
                "{source}: `find --deleted` lacks the generations on {}; add it again once all its cartridges are at hand",
                offline.join(" ")
            ));
        }
        for gap in update.gaps.iter().filter(|gap| gap.cause == GapCause::Damaged) {
            note(format_args!(
                "{source}: generations {} to {} cannot be read, so `find --deleted` lacks them",
                gap.first, gap.last
            ));
        }
        Ok(Some(update))
    }

    /// What the catalog says of it after `update`.
    fn row(&self, update: &Update) -> CatalogVolume {
        let tree = &self.loaded.tree;
        let unless_set = |text: &str| if tree.is_set() { String::new() } else { text.to_owned() };
        CatalogVolume {
            volume: tree.membership().set.to_string(),
            cartridge: self.source.clone(),
            label: tree.label().name.clone(),
            barcode: unless_set(self.set.barcode()),
            serial: unless_set(&self.info.serial),
            media: self.info.media_name().to_owned(),
            generation: tree.generation().0 as i64,
            added: format!("{:.0}", jiff::Timestamp::now()),
            files: update.files,
            bytes: update.bytes.clamp(0, i64::MAX.into()) as i64,
            head: if self.problems.is_empty() { tree.head().to_string() } else { String::new() },
            has_history: update.has_history,
            members: self.members.clone(),
            ..CatalogVolume::default()
        }
    }

    /// Whether these are other cartridges than `known` has its files from.
    fn is_twin_of(&self, known: &CatalogVolume) -> bool {
        let newest = self.copies.last().expect("the newest member is always there");
        let before = known.all_copies.iter().find(|copy| copy.identity() == newest.identity());
        !newest.is_source_of(known) && !before.is_some_and(|before| before.is_source_of(known))
    }

    /// Whether `known`, the catalog's record of this volume, has to stay. A volume that has lost
    /// commits does not replace the record of them, and neither does an earlier part of a set.
    fn is_outdone_by(&self, known: &CatalogVolume) -> bool {
        let is_as_recent = known.generation as u64 >= self.loaded.tree.generation().0;
        let is_end_of_set = self.loaded.tree.is_set() && !self.set.is_incomplete();
        if known.members.is_empty() || is_end_of_set {
            return is_as_recent && !self.problems.is_empty();
        }
        // The set may have gone on without this member, whose generations then count for nothing.
        let number = self.set.membership().number.0;
        let id = self.set.label().id.to_string();
        let was_given_up =
            known.members.iter().any(|member| member.number == number && member.id != id);
        is_as_recent || was_given_up || !self.loaded.tree.is_set()
    }
}
