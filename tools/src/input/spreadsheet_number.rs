//! The numbers in a table, which a spreadsheet writes as `1,200.5` or as `1.200,5`.
//!
//! Alone, `1.200` could be either. A table is written one way throughout, so a number that can be
//! read only one way, such as `30,5`, settles the others.

use crate::input::number::{could_be_thousands, is_grouped};

/// Separators of thousands that are never a decimal mark: spaces, and the Swiss apostrophe.
const PLAIN_SEPARATORS: [char; 6] = [' ', '\u{a0}', '\u{2009}', '\u{202f}', '\'', '’'];

#[derive(Clone, Copy, PartialEq)]
pub enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    /// The decimal mark that the fields prove to be in use. None if they prove neither, or
    /// disagree.
    pub fn shown_by<'a>(fields: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut marks =
            fields.filter_map(|field| match (Self::Point.read(field), Self::Comma.read(field)) {
                (Some(_), None) => Some(Self::Point),
                (None, Some(_)) => Some(Self::Comma),
                _ => None,
            });
        let first = marks.next()?;
        marks.all(|mark| mark == first).then_some(first)
    }

    /// A field's value, if it is a number when written with this mark.
    pub fn read(self, field: &str) -> Option<f64> {
        let (decimal, thousands) = match self {
            Self::Point => ('.', ','),
            Self::Comma => (',', '.'),
        };
        let (whole, fraction) = field.split_at(field.find(decimal).unwrap_or(field.len()));
        let mut separators = PLAIN_SEPARATORS.into_iter().chain([thousands]);
        let whole = match separators.find(|&separator| is_grouped(whole, separator)) {
            Some(separator) => whole.replace(separator, ""),
            None => whole.to_owned(),
        };
        let plain = format!("{whole}{fraction}");
        if plain.contains(thousands) {
            return None;
        }
        plain.replace(decimal, ".").parse().ok()
    }
}

/// Whether a field has a different value with each mark.
pub fn is_ambiguous(field: &str) -> bool {
    could_be_thousands(field, '.') || could_be_thousands(field, ',')
}

/// A field's value with whichever mark makes it a number.
pub fn read_either_way(field: &str) -> Option<f64> {
    DecimalMark::Point.read(field).or_else(|| DecimalMark::Comma.read(field))
}
