//! Taking cartridges in from the mail slots, and leaving one there.

use super::{Location, ScsiLibrary};
use crate::library::{Library, LibraryError};

impl ScsiLibrary {
    /// Moves the cartridge in the first full mail slot to a free slot. Returns its name and that slot,
    /// or None if every mail slot is empty. With `name`, it takes only the cartridge that is called so.
    pub fn import(&self, name: Option<&str>) -> Result<Option<(String, Location)>, LibraryError> {
        // The move that was last tried, which may have been made even if it failed.
        let mut tried: Option<(Location, Location)> = None;
        self.with_robot(|mut map| {
            if tried.is_none_or(|(from, to)| map.at(from).is_some() || map.at(to).is_none()) {
                let mut waiting = map.items.iter().filter(|item| {
                    matches!(item.location, Location::MailSlot(_))
                        && name.is_none_or(|name| item.name == name)
                });
                let Some(item) = waiting.next() else { return Ok(None) };
                // Every cartridge that is in a drive must still find a slot.
                let slot = map.spare_slots().nth(map.homeless());
                let slot = slot.ok_or(LibraryError::NoFreeSlot(map.size().slots))?;
                tried = Some((item.location, slot));
                map = self.make_move(&map, item, slot)?;
            }
            Ok(tried.and_then(|(_, slot)| Some((map.at(slot)?.name.clone(), slot))))
        })
    }

    /// Moves a cartridge to an empty mail slot, and returns that. It is [`LibraryError::InUse`] while a
    /// program has its drive open, or while the [lock](Library::try_lock) named after it is held.
    pub fn export(&self, name: &str) -> Result<Location, LibraryError> {
        let _named = self.try_lock(name)?.ok_or_else(|| LibraryError::InUse(name.to_owned()))?;
        let mut name = name.to_owned();
        let mut tried = None;
        self.with_robot(|map| {
            let location = map.named(&name).map(|item| item.location);
            match location.or(tried.filter(|&mail_slot| map.at(mail_slot).is_some())) {
                Some(mail_slot @ Location::MailSlot(_)) => return Ok(mail_slot),
                Some(_) => {}
                None => return Err(LibraryError::Absent(name.clone())),
            }
            let mail_slot =
                map.empty_mail_slot().ok_or(LibraryError::NoFreeMailSlot(map.size().mail_slots))?;
            let (map, item) = self.take_out_of_drive(map, &name)?;
            name.clone_from(&item.name);
            tried = Some(mail_slot);
            self.make_move(&map, &item, mail_slot).map(|_| mail_slot)
        })
    }
}
