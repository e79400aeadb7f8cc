//! What each cartridge of a library is used for.
//!
//! The library's notes say which volume a cartridge is labelled for. Only that volume's table of
//! members says whether it really is a member, and what is live on it. The table is read from the
//! volume's newest member. If the volume is mounted, its daemon is asked, which needs no drive.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tapecore::{Library, LibraryError, Location};
use tapefs_index::{Contents, Error, Generation, LabelledCartridge, MemberState, Set};
use uuid::Uuid;

use crate::cartridge::{DriveArgs, explain_volume, library};
use crate::daemon::client;
use crate::daemon::members::{MemberUsage, VolumeMembers};
use crate::host::mount_table::{Mount, source_name};
use crate::host::passwords;
use crate::output::problems::Problems;

const RETRY_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Serialize)]
pub struct Inventory {
    pub slots: usize,
    pub drives: usize,
    pub mail_slots: usize,
    /// The barcodes of the cartridges that wait in mail slots.
    pub in_mail_slots: Vec<String>,
    /// Those of the cleaning cartridges that do not.
    pub cleaning: Vec<String>,
    /// The other cartridges, in order of barcode.
    pub cartridges: Vec<CartridgeStatus>,
    pub volumes: Vec<VolumeStatus>,
    /// Why some cartridge or volume could not be looked at.
    pub problems: Problems,
    /// How many cartridges the robot has loaded to find all this out.
    pub loads: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// A volume may take it.
    Blank,
    /// A volume's log ends on it.
    Open,
    /// It is an earlier member of a volume.
    Full,
    /// It holds something else, or cannot be read. It is never written to.
    Foreign,
}

#[derive(Serialize)]
pub struct CartridgeStatus {
    pub barcode: String,
    /// Such as `slot 3` or `drive 0`, numbered as mtx does. None if it has just left.
    pub location: Option<String>,
    pub state: State,
    pub live_bytes: u64,
    pub dead_bytes: u64,
    /// The id and the label of the volume that it is a member of.
    pub volume: Option<Uuid>,
    pub label: Option<String>,
}

#[derive(Default, Serialize)]
pub struct VolumeStatus {
    pub volume: Uuid,
    pub label: String,
    pub encrypted: bool,
    /// None if the volume could not be read, as without its password.
    pub generation: Option<Generation>,
    /// The folder that it is mounted on.
    pub mounted: Option<String>,
    /// This and the next include the members that are offline.
    pub live_bytes: u64,
    pub dead_bytes: u64,
    /// The barcodes of its members that are not in the library, in the order of the log.
    pub offline: Vec<String>,
    /// Those of its members whose cartridges are here, and have been erased or cannot be read.
    pub unreadable: Vec<String>,
}

/// A volume's table of members, and the folder that the volume is mounted on.
type Table = (VolumeMembers, Option<String>);

/// What each cartridge holds, by barcode. None for one that could not be looked at.
type Survey = BTreeMap<String, Option<Contents>>;

impl Inventory {
    /// With `rescans`, the library first forgets all that it knows, so that every cartridge is loaded.
    pub fn of(path: &Path, rescans: bool) -> Result<Self> {
        let explain = |error| library::explain(path, error);
        if rescans {
            library::open_robot(path)?.rescan().map_err(explain)?;
        }
        let library = library::open(path, &DriveArgs::default())?;
        if rescans {
            for holding in library.inventory().map_err(explain)? {
                library.set_note(&holding.barcode, &[]).map_err(explain)?;
            }
        }
        let size = library.size().map_err(explain)?;
        let mut problems = Problems::default();
        match Contents::of_library(&*library) {
            Ok(_) | Err(Error::Library(LibraryError::NoFreeDrive)) => {}
            Err(error) => return Err(explain_volume(path, error)),
        }
        let mut tables = mounted_tables(path, &mut problems)?;
        let labelled = labelled_volumes(&survey(&*library).map_err(explain)?);
        for &id in labelled.keys().filter(|id| !tables.contains_key(id)).collect::<Vec<_>>() {
            match read_table(path, &library, id) {
                Ok(members) => _ = tables.insert(id, (members, None)),
                Err(Error::NoPassword) => {}
                Err(error) => problems.add(format!(
                    "what is live on the cartridges of volume {id} is not known: {error}"
                )),
            }
        }
        // Loading a volume corrects any note that it finds to be wrong.
        let survey = survey(&*library).map_err(explain)?;
        let mut inventory = Self {
            slots: size.slots,
            drives: size.drives,
            mail_slots: size.mail_slots,
            in_mail_slots: Vec::new(),
            cleaning: Vec::new(),
            cartridges: Vec::new(),
            volumes: Vec::new(),
            problems,
            loads: library.activity().loads,
        };
        for (id, last) in labelled.iter().filter(|(id, _)| !tables.contains_key(id)) {
            inventory.add_unread_volume(*id, last, &survey);
        }
        for table in tables.into_values() {
            inventory.add_volume(table, &survey);
        }
        for volume in &mut inventory.volumes {
            volume.encrypted = labelled.get(&volume.volume).is_some_and(|last| last.is_encrypted);
        }
        inventory.add_other_cartridges(&survey);
        inventory.add_locations(library::open_robot(path)?.locations().map_err(explain)?);
        inventory.cartridges.sort_by(|one, other| one.barcode.cmp(&other.barcode));
        inventory.volumes.sort_by(|one, other| one.label.cmp(&other.label));
        Ok(inventory)
    }

    fn add_locations(&mut self, locations: BTreeMap<String, (Location, bool)>) {
        for cartridge in &mut self.cartridges {
            cartridge.location = locations.get(&cartridge.barcode).map(|(at, _)| at.to_string());
        }
        for (barcode, found) in locations {
            match found {
                (Location::MailSlot(_), _) => self.in_mail_slots.push(barcode),
                (_, true) => self.cleaning.push(barcode),
                _ => {}
            }
        }
    }

    /// Adds a volume, with its members and its spare.
    fn add_volume(&mut self, (table, mounted): Table, survey: &Survey) {
        let by_id: HashMap<_, _> =
            labelled(survey).map(|(barcode, one)| (one.id, barcode)).collect();
        let mut volume = VolumeStatus {
            volume: table.volume,
            label: table.label,
            generation: Some(table.generation),
            mounted,
            ..VolumeStatus::default()
        };
        let spare = table.spare.as_ref().filter(|barcode| survey.contains_key(*barcode));
        self.cartridges.extend(spare.map(|barcode| CartridgeStatus::unused(barcode, State::Blank)));
        for member in &table.members {
            volume.live_bytes = volume.live_bytes.saturating_add(member.live_bytes);
            volume.dead_bytes = volume.dead_bytes.saturating_add(member.dead_bytes);
            let barcode = match (by_id.get(&member.id), survey.get(&member.barcode)) {
                (Some(&barcode), _) if Some(barcode) == spare => continue,
                (Some(&barcode), _) => barcode,
                _ if member.state == MemberState::Reclaimed => continue,
                (None, Some(None)) => &member.barcode,
                (None, None | Some(Some(Contents::Labelled(_)))) => {
                    volume.offline.push(member.barcode.clone());
                    continue;
                }
                (None, Some(Some(_))) => {
                    volume.unreadable.push(member.barcode.clone());
                    continue;
                }
            };
            self.cartridges.push(CartridgeStatus::of_member(barcode, member, &volume));
        }
        self.volumes.push(volume);
    }

    /// Adds a volume of which only the labels are known. `last` is the latest of them.
    fn add_unread_volume(&mut self, id: Uuid, last: &LabelledCartridge, survey: &Survey) {
        for (barcode, one) in labelled(survey).filter(|(_, one)| one.membership.set == id) {
            let state = if one.id == last.id { State::Open } else { State::Full };
            self.cartridges.push(CartridgeStatus {
                volume: Some(id),
                label: Some(last.name.clone()),
                ..CartridgeStatus::unused(barcode, state)
            });
        }
        let label = last.name.clone();
        self.volumes.push(VolumeStatus { volume: id, label, ..VolumeStatus::default() });
    }

    /// Adds the cartridges that no volume has claimed.
    fn add_other_cartridges(&mut self, survey: &Survey) {
        let listed: HashSet<_> = self.cartridges.iter().map(|one| one.barcode.clone()).collect();
        let mut unknown = Vec::new();
        for (barcode, contents) in survey.iter().filter(|(barcode, _)| !listed.contains(*barcode)) {
            let state = match contents {
                Some(Contents::Blank(_)) => State::Blank,
                Some(_) => State::Foreign,
                None => {
                    unknown.push(barcode.as_str());
                    State::Foreign
                }
            };
            self.cartridges.push(CartridgeStatus::unused(barcode, state));
        }
        if !unknown.is_empty() {
            self.problems.add(format!(
                "what is on {} is not known until a drive can load it, and is shown as foreign",
                unknown.join(" ")
            ));
        }
    }
}

impl CartridgeStatus {
    fn unused(barcode: &str, state: State) -> Self {
        let barcode = barcode.to_owned();
        Self {
            barcode,
            location: None,
            state,
            live_bytes: 0,
            dead_bytes: 0,
            volume: None,
            label: None,
        }
    }

    fn of_member(barcode: &str, member: &MemberUsage, volume: &VolumeStatus) -> Self {
        Self {
            barcode: barcode.to_owned(),
            location: None,
            state: if member.state == MemberState::Open { State::Open } else { State::Full },
            live_bytes: member.live_bytes,
            dead_bytes: member.dead_bytes,
            volume: Some(volume.volume),
            label: Some(volume.label.clone()),
        }
    }
}

/// What the library remembers of each cartridge. It loads nothing.
fn survey(library: &dyn Library) -> Result<Survey, LibraryError> {
    let inventory = library.inventory()?;
    Ok(inventory.iter().map(|held| (held.barcode.clone(), Contents::noted(held))).collect())
}

fn labelled(survey: &Survey) -> impl Iterator<Item = (&String, &LabelledCartridge)> {
    survey.iter().filter_map(|(barcode, contents)| match contents {
        Some(Contents::Labelled(labelled)) => Some((barcode, labelled)),
        _ => None,
    })
}

/// The id of each volume that has a cartridge here, with the latest of those.
fn labelled_volumes(survey: &Survey) -> BTreeMap<Uuid, LabelledCartridge> {
    let mut cartridges: Vec<_> = labelled(survey).map(|(_, one)| one).collect();
    cartridges.sort_by_key(|one| (one.membership.number, one.formatted));
    cartridges.into_iter().map(|one| (one.membership.set, one.clone())).collect()
}

/// The tables of the library's volumes that are mounted, by their ids.
fn mounted_tables(path: &Path, problems: &mut Problems) -> Result<BTreeMap<Uuid, Table>> {
    let source = source_name(path);
    let mut tables = BTreeMap::new();
    for mount in Mount::all()?.into_iter().filter(|mount| mount.source == source) {
        match client::members(&mount) {
            Ok(Some(members)) => {
                let directory = mount.directory.to_string_lossy().into_owned();
                tables.entry(members.volume).or_insert((members, Some(directory)));
            }
            Ok(None) => {}
            Err(error) => problems.add(format!("{error:#}")),
        }
    }
    Ok(tables)
}

/// Loads a volume's newest member. It waits for a daemon that is still closing.
fn read_table(path: &Path, library: &Arc<dyn Library>, id: Uuid) -> Result<VolumeMembers, Error> {
    loop {
        let is_closing = client::is_closing(&source_name(path));
        match Set::open(library.clone(), Some(&id.to_string())) {
            Err(Error::InUse | Error::Library(LibraryError::NoFreeDrive)) if is_closing => {
                sleep(RETRY_INTERVAL);
            }
            set => {
                let mut set = set?;
                set.unlock(passwords::keyring())?;
                return VolumeMembers::load(&mut set);
            }
        }
    }
}
