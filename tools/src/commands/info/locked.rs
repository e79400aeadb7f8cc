//! What `tapefs info` says of an encrypted volume without its password: only what the label has.

use serde::Serialize;
use tapefs_index::{Format, Set};

use crate::output::{Output, Written, time};

#[derive(Serialize)]
pub struct LockedVolume {
    volume: uuid::Uuid,
    format: Format,
    label: String,
    barcode: String,
    formatted: String,
}

impl LockedVolume {
    pub fn of(set: &Set) -> Self {
        Self {
            volume: set.membership().set,
            format: set.kind(),
            label: set.label().name.clone(),
            barcode: set.barcode().to_owned(),
            formatted: time::exact(set.label().formatted),
        }
    }

    pub fn print(&self, output: &mut Output) -> Written {
        output.field("Volume", self.volume)?;
        for (name, text) in [("Label", &self.label), ("Barcode", &self.barcode)] {
            if !text.is_empty() {
                output.field(name, text)?;
            }
        }
        output.field("Formatted", &self.formatted)
    }
}
