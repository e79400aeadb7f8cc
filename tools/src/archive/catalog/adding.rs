//! Reading volumes into the catalog, and deciding when what it has already is better.

use anyhow::{Context, Result};
use tapefs_index::{Availability, Contents, MemberStatus, Set, Tree};

use super::copies::Copy;
use super::store::{CatalogCartridge, Location, Store};
use crate::cartridge::{CartridgeArgs, CartridgeInfo, explain_volume};
use crate::host::mount_table::source_name;
use crate::host::passwords;
use crate::output::problems::Problems;
use crate::output::{self, note};

/// A volume that [`add`] has read, as the catalog now has it.
#[derive(serde::Serialize)]
pub struct Added {
    #[serde(flatten)]
    pub cartridge: CatalogCartridge,
    pub problems: Problems,
}

/// A volume that has been loaded.
struct Found {
    set: Set,
    info: CartridgeInfo,
    tree: Tree,
    problems: Problems,
    /// The members that have not been reclaimed. Empty unless it has outgrown its first cartridge.
    members: Vec<MemberStatus>,
}

/// Enters the files of each cartridge, and of the volumes in each library. Returns the volumes that
/// could be read, and whether that is all of them. The user is told of any other. The store is opened
/// only after a volume has loaded.
pub fn add(
    open_store: impl Fn() -> Result<Store>,
    places: &[CartridgeArgs],
) -> Result<(Vec<Added>, bool)> {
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
            match Found::at(args) {
                Ok(found) => added.push(found.enter(&mut open_store()?, args, &present)?),
                Err(error) => skip(error),
            }
        }
    }
    Ok((added, is_all))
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
        let mut members =
            if loaded.tree.is_set() { set.members(&loaded.tree)? } else { Vec::new() };
        members.retain(|status| status.availability != Availability::Reclaimed);
        Ok(Self { set, info, problems: Problems::of(&loaded), tree: loaded.tree, members })
    }

    /// `neighbours` are the ids of the volumes in the same library.
    fn enter(
        self,
        store: &mut Store,
        args: &CartridgeArgs,
        neighbours: &[String],
    ) -> Result<Added> {
        let source = source_name(&args.path);
        let volume = self.set.membership().set.to_string();
        let is_set = !self.members.is_empty();
        let mut copies = self.copies(&source);
        let find = |store: &Store| {
            store.cartridges().map(|all| all.into_iter().find(|known| known.volume == volume))
        };
        if let Some(known) = find(store)? {
            if known.all_copies.is_empty() && known.members.is_empty() {
                copies.insert(0, Copy::of_old_entry(&known));
            }
            let is_outdone = self.is_outdone_by(&known);
            if is_outdone || self.is_twin_behind(&known, &copies) {
                if is_outdone {
                    note(format_args!(
                        "{source}: the catalog keeps generation {}, which it had already",
                        known.generation
                    ));
                }
                if self.problems.is_empty() {
                    store.add_copies(&volume, &copies)?;
                }
                return Ok(Added {
                    cartridge: find(store)?.unwrap_or(known),
                    problems: self.problems,
                });
            }
        }
        let location = Location {
            path: &source,
            barcode: if is_set { "" } else { self.set.barcode() },
            serial: if is_set { "" } else { &self.info.serial },
            media: self.info.media_name(),
            members: &self.members,
            copies: &copies,
        };
        let bar = output::progress_in_files("Adding", self.tree.inode_count());
        let id = store.add(&self.tree, location, || bar.inc(1))?;
        drop(bar);
        let (entered, others): (Vec<_>, Vec<_>) =
            store.cartridges()?.into_iter().partition(|known| known.id == id);
        for known in others {
            if known.cartridge == source && !neighbours.contains(&known.volume) {
                note(format_args!(
                    "another volume was once at {source}; if it has been erased, run `tapefs catalog remove {}`",
                    known.volume
                ));
            }
        }
        let cartridge = entered
            .into_iter()
            .next()
            .context("another process has removed it from the catalog")?;
        Ok(Added { cartridge, problems: self.problems })
    }

    /// The cartridges that were found at `path`, with the newest last.
    fn copies(&self, path: &str) -> Vec<Copy> {
        let newest = self.set.membership().number;
        let own = Copy {
            member: self.set.label().id.to_string(),
            number: newest.0,
            is_full: self.members.last().is_some_and(|last| last.number > newest),
            path: path.to_owned(),
            barcode: self.set.barcode().to_owned(),
            serial: self.info.serial.clone(),
            generation: self.tree.generation().0 as i64,
            head: self.tree.head().to_string(),
        };
        let earlier = self
            .members
            .iter()
            .filter(|status| status.number < newest && status.availability == Availability::Online);
        let describe = |MemberStatus { number, member, .. }: &MemberStatus| Copy {
            member: member.id.to_string(),
            number: number.0,
            is_full: true,
            barcode: member.barcode.clone(),
            serial: member.serial.clone(),
            ..own.clone()
        };
        earlier.map(describe).chain([own.clone()]).collect()
    }

    /// Whether these are other cartridges than `known` has its files from, and have nothing newer.
    fn is_twin_behind(&self, known: &CatalogCartridge, copies: &[Copy]) -> bool {
        let newest = copies.last().expect("the newest member is always there");
        let before = known.all_copies.iter().find(|copy| copy.identity() == newest.identity());
        self.tree.generation().0 <= known.generation as u64
            && !newest.is_source_of(known)
            && !before.is_some_and(|before| before.is_source_of(known))
    }

    /// Whether `known`, the catalog's record of this volume, has to stay. A volume that has lost
    /// commits does not replace the record of them, and neither does an earlier part of a set.
    fn is_outdone_by(&self, known: &CatalogCartridge) -> bool {
        let is_as_recent = known.generation as u64 >= self.tree.generation().0;
        let is_end_of_set = self.tree.is_set() && !self.set.is_incomplete();
        if known.members.is_empty() || is_end_of_set {
            return is_as_recent && !self.problems.is_empty();
        }
        // The set may have gone on without this member, whose generations then count for nothing.
        let number = self.set.membership().number.0;
        let id = self.set.label().id.to_string();
        let was_given_up =
            known.members.iter().any(|member| member.number == number && member.id != id);
        is_as_recent || was_given_up || !self.tree.is_set()
    }
}
