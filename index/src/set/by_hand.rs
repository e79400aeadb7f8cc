//! A set in one drive, whose cartridges a person brings.
//!
//! Every member counts as at hand until the person has given up on it. Each cartridge that is put in is
//! known by its label, and one that will not do is ejected again with nothing written to it.
//!
//! A change of member must take one exchange, where a robot with one drive makes three. So the order of
//! `succession` changes: the full member names the next before any blank is labelled so. If the work
//! stops in between, the tapes alone cannot tell a member that was never started from one that is
//! elsewhere. The host keeps a reminder for that time, and removes it before it labels the blank. Without
//! the reminder, the next member counts as missing, and giving it up is the owner's decision.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tapecore::{HandFedDrive, Library, Request, Tape, Wanted};
use tracing::{info, warn};
use uuid::Uuid;

use super::contents::{BlankCartridge, Examined, Needs};
use super::drives::{Drives, InDrive};
use super::names::{name_in, next_name};
use super::succession::needed_bytes;
use super::{LabelledCartridge, Set};
use crate::volume::Likeness;
use crate::{
    Error, FormatOptions, Generation, Landmark, Member, MemberNumber, Membership, Result, Tree,
    Volume,
};

/// A member that the person has given up on is not asked for again this soon. One read of a file comes
/// as several of its blocks.
const DECLINED_FOR: Duration = Duration::from_secs(10);

/// What was made of a cartridge, or else why it will not do.
type Verdict<T> = std::result::Result<T, String>;

/// Asks for cartridges until `judge` takes one. None if the person gives up.
fn ask_until<T>(
    drive: &HandFedDrive,
    drives: &mut Drives,
    wanted: Wanted,
    mut judge: impl FnMut(Examined) -> Result<Verdict<T>>,
) -> Result<Option<T>> {
    let mut request = Request::new(wanted);
    drives.release_all()?;
    request.ejected = drives.last_released.take();
    while let Some(tape) = drive.request(&request)? {
        match judge(drives.examine(tape)?)? {
            Ok(taken) => return Ok(Some(taken)),
            Err(reason) => {
                info!(reason, "the cartridge in the drive will not do");
                request.ejected = None;
                request.rejection = Some(reason);
            }
        }
    }
    Ok(None)
}

/// As [`ask_until`], for a member of which `is_wanted` holds. `set` is the volume's id, if that is known.
fn ask_for_member(
    drive: &HandFedDrive,
    drives: &mut Drives,
    (wanted, set): (Wanted, Option<Uuid>),
    mut is_wanted: impl FnMut(&mut Volume) -> Result<bool>,
) -> Result<Option<InDrive>> {
    ask_until(drive, drives, wanted, |mut examined| {
        if let Examined::Labelled(volume) = &mut examined
            && !is_wanted(volume)?
        {
            return Ok(Err(describe(&examined, set)));
        }
        Ok(match examined {
            Examined::Labelled(volume) => Ok(in_drive(*volume)),
            other => Err(describe(&other, set)),
        })
    })
}

/// As [`ask_until`], for a blank that can be written, and against which `objection` has nothing.
fn ask_for_blank(
    drive: &HandFedDrive,
    drives: &mut Drives,
    (name, set): (Option<String>, Option<Uuid>),
    objection: impl Fn(BlankCartridge) -> Option<&'static str>,
) -> Result<Tape> {
    let blank = ask_until(drive, drives, Wanted::Blank(name), |examined| {
        let Examined::Blank(mut tape, blank) = examined else {
            return Ok(Err(format!("{}, and only a blank is taken", describe(&examined, set))));
        };
        let is_protected = tape.medium()?.write_protected;
        let reason = is_protected.then_some("it is write-protected").or(objection(blank));
        Ok(reason.map_or(Ok(*tape), |reason| Err(reason.to_owned())))
    });
    blank?.ok_or(Error::NoBlank)
}

fn in_drive(volume: Volume) -> InDrive {
    InDrive { barcode: name_in(volume.label(), volume.membership()), volume }
}

/// Says what a cartridge is, to a person who wanted one of the volume `set`.
fn describe(examined: &Examined, set: Option<Uuid>) -> String {
    match examined {
        Examined::Blank(..) => "it is blank".to_owned(),
        Examined::Foreign(error) => error.to_string(),
        Examined::Labelled(volume) => {
            let name = name_in(volume.label(), volume.membership());
            match volume.label().name.as_str() {
                _ if Some(volume.membership().set) == set => format!("it is {name}"),
                "" => format!("it is {name}, of another volume"),
                other => format!("it is {name}, of the volume {other:?}"),
            }
        }
    }
}

impl Set {
    /// As [`Set::open`]. It starts from whichever cartridge of the volume is put in.
    pub(super) fn open_by_hand(library: Arc<dyn Library>, name: Option<&str>) -> Result<Self> {
        let drive = library.hand_fed().expect("the caller has looked");
        let mut drives = Drives::default();
        let first = ask_for_member(drive, &mut drives, (Wanted::Last(None), None), |volume| {
            let id = volume.membership().set.to_string();
            Ok(name.is_none_or(|name| name == volume.label().name || name == id))
        });
        Self::around_by_hand(library.clone(), drives, first?.ok_or(Error::NothingSupplied)?)
    }

    /// Whether a drive that is fed by hand has a blank cartridge in it. If it is empty, the person is
    /// asked for a volume's last cartridge. Whatever is there stays, for [`Set::open`] or [`Set::format`].
    pub fn is_blank_in(drive: &HandFedDrive) -> Result<bool> {
        let is_blank = |examined| Ok(Ok(matches!(examined, Examined::Blank(..))));
        let found = ask_until(drive, &mut Drives::default(), Wanted::Last(None), is_blank)?;
        drive.offer_again();
        found.ok_or(Error::NothingSupplied)
    }

    /// As [`Set::format`], but the barcode in `options` is kept.
    pub(super) fn format_by_hand(
        library: Arc<dyn Library>,
        options: &FormatOptions,
        worm: Option<bool>,
    ) -> Result<Self> {
        let drive = library.hand_fed().expect("the caller has looked");
        let mut drives = Drives::default();
        let name = Some(options.barcode.clone()).filter(|name| !name.is_empty());
        let tape = ask_for_blank(drive, &mut drives, (name, None), |blank| {
            blank.objection(Needs::of_new(options, worm))
        })?;
        Self::around_by_hand(library.clone(), drives, in_drive(Volume::format(tape, options)?))
    }

    fn around_by_hand(
        library: Arc<dyn Library>,
        drives: Drives,
        mut first: InDrive,
    ) -> Result<Self> {
        let data_bytes = first.volume.capacity()?.total_bytes;
        let mut set = Self::around(library, tapecore::Lock::new(()), drives, first, None)?;
        set.in_library()?.blanks.expect_by_hand(data_bytes);
        Ok(set)
    }

    /// Whether a person brings its cartridges.
    pub fn is_fed_by_hand(&self) -> bool {
        self.library.as_ref().is_some_and(|library| library.handle.hand_fed().is_some())
    }

    /// Says whether the newest member must stay in a drive that is fed by hand. While it must, a call
    /// that needs an earlier member fails with [`Error::DriveKept`].
    pub fn keep_newest_in_drive(&mut self, keeps: bool) {
        self.keeps_newest = keeps && self.is_fed_by_hand();
    }

    /// Runs `work` with the drive, which must be one that is fed by hand.
    fn with_person<T>(
        &mut self,
        work: impl FnOnce(&HandFedDrive, &mut Drives) -> Result<T>,
    ) -> Result<T> {
        let library = self.in_library()?.handle.clone();
        work(library.hand_fed().expect("the caller has looked"), &mut self.drives)
    }

    /// As [`Set::load_cartridge_of`].
    pub(super) fn ask_for_cartridge_of(
        &mut self,
        member: &Member,
        last_commit: Option<(Generation, Landmark)>,
    ) -> Result<InDrive> {
        let offline = || Error::Offline(member.barcode.clone());
        let is_earlier = self.members.iter().any(|(&number, other)| {
            other.id == member.id && number < self.newest.membership.number
        });
        if is_earlier
            && self.declined.get(&member.id).is_some_and(|then| then.elapsed() < DECLINED_FOR)
        {
            return Err(offline());
        }
        if is_earlier && self.keeps_newest {
            return Err(Error::DriveKept(member.barcode.clone()));
        }
        let set = self.newest.membership.set;
        let wanted = (Wanted::Cartridge(member.barcode.clone()), Some(set));
        let found = self.with_person(|drive, drives| {
            ask_for_member(drive, drives, wanted, |volume| {
                Ok((volume.membership().set, volume.label().id) == (set, member.id)
                    && match last_commit {
                        Some((generation, at)) => {
                            volume.has_commit(generation, &at)? != Likeness::Different
                        }
                        None => true,
                    })
            })
        })?;
        match found {
            Some(_) => self.declined.remove(&member.id),
            None => self.declined.insert(member.id, Instant::now()),
        };
        found.ok_or_else(offline)
    }

    /// Asks for `next`, which the newest member names, or for any member after that.
    pub(super) fn ask_for_later(&mut self, next: &Member) -> Result<Option<InDrive>> {
        let own = LabelledCartridge::of(self.newest()?);
        let wanted = (Wanted::Last(Some(next.barcode.clone())), Some(own.membership.set));
        let found = self.with_person(|drive, drives| {
            ask_for_member(drive, drives, wanted, |volume| {
                let other = LabelledCartridge::of(volume);
                let Membership { set, number, restarted } = other.membership;
                let is_in_place_of_next = number == own.membership.number.next()
                    && restarted == own.membership.restarted
                    && other.id != next.id;
                Ok(set == own.membership.set
                    && other.age_key() > own.age_key()
                    && !other.is_given_up_by(&own)
                    && !is_in_place_of_next)
            })
        })?;
        if found.is_none() {
            self.declined.insert(next.id, Instant::now());
        }
        Ok(found)
    }

    /// Asks for any member before `later`.
    pub(super) fn ask_for_earlier(
        &mut self,
        later: &LabelledCartridge,
        name: &str,
    ) -> Result<Option<InDrive>> {
        if later.membership.number == MemberNumber::FIRST {
            return Ok(None);
        }
        let wanted = (Wanted::Before(name.to_owned()), Some(later.membership.set));
        self.with_person(|drive, drives| {
            ask_for_member(drive, drives, wanted, |volume| {
                let Membership { set, number, .. } = volume.membership();
                Ok(set == later.membership.set && number < later.membership.number)
            })
        })
    }

    /// Chooses the id and the name of the member `membership`, for which there is no cartridge yet.
    pub(super) fn plan_member(&mut self, membership: Membership, previous: &str) -> Result<Member> {
        let next = Member::open(Uuid::new_v4(), &next_name(previous, membership), "");
        self.planned = Some((next.id, membership.restarted));
        self.with_person(|drive, _| {
            if let Err(error) = drive.set_reminder(&next.id.to_string(), &membership.restarted.to_be_bytes()) {
                warn!(%error, "if this stops before a blank has come, the next mount needs --abandon-newest");
            }
            Ok(next)
        })
    }

    /// The place of the member with this id, if it follows the newest and is known to have no cartridge.
    pub(super) fn planned_membership(&self, id: Uuid) -> Option<Membership> {
        let drive = self.library.as_ref()?.handle.hand_fed()?;
        let remembered =
            || Some(u64::from_be_bytes(drive.reminder(&id.to_string())?.try_into().ok()?));
        let own =
            self.planned.filter(|(planned, _)| *planned == id).map(|(_, restarted)| restarted);
        let restarted = own.or_else(remembered)?;
        Some(Membership {
            number: self.newest.membership.number.next(),
            restarted,
            ..self.newest.membership
        })
    }

    /// Asks for a blank, and labels it as the planned member `next`.
    pub(super) fn label_planned(
        &mut self,
        tree: &Tree,
        next: &Member,
        membership: Membership,
    ) -> Result<InDrive> {
        let needed_bytes = needed_bytes(tree, membership)?;
        let blanks = self.blanks().ok_or(Error::NoBlank)?;
        let tape = self.with_person(|drive, drives| {
            let wanted = (Some(next.barcode.clone()), Some(membership.set));
            let tape = ask_for_blank(drive, drives, wanted, |blank| {
                let is_small = blanks.data_bytes_of(blank) < needed_bytes;
                blanks
                    .objection(blank)
                    .or(is_small.then_some("it is too small for the volume's index"))
            })?;
            drive.remove_reminder(&next.id.to_string()).map_err(tapecore::LibraryError::from)?;
            Ok(tape)
        })?;
        self.planned = None;
        let previous = (&self.newest.label, self.access()?);
        Ok(in_drive(Volume::label_member(tape, previous, next.id, &next.barcode, membership)?))
    }
}
