//! What a person keeps to open a volume.

use std::fmt;

use tapecore::cipher;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::{Error, Result};

/// A password, or the text of a [`RecoveryKey`]. It is wiped when it is dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Zeroizing<String>);

impl Password {
    /// Composes the accents in `text`, so that it does not matter how a keyboard spelt them. From now on
    /// the process [leaves no core dump](cipher::forbid_core_dumps).
    pub fn new(text: &str) -> Result<Self> {
        /// The most that composing can lengthen UTF-8 by.
        const MAX_GROWTH: usize = 3;
        cipher::forbid_core_dumps();
        if text.is_empty() {
            return Err(Error::Invalid("the password is empty"));
        }
        // A string that had to grow would leave a copy behind.
        let mut composed = Zeroizing::new(String::with_capacity(MAX_GROWTH * text.len()));
        composed.extend(text.nfc());
        Ok(Self(composed))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// The recovery key that it spells, if it has that form. Case, spaces and dashes do not count, and the
    /// letters O, I and L are taken for the digits that they look like.
    pub fn as_recovery_key(&self) -> Option<RecoveryKey> {
        let is_separator = |character: &char| {
            character.is_whitespace() || "-\u{2010}\u{2011}\u{2013}".contains(*character)
        };
        let mut digits =
            self.0.chars().filter(|character| !is_separator(character)).map(|character| {
                match character.to_ascii_uppercase() {
                    'O' => Some(0),
                    'I' | 'L' => Some(1),
                    other => other.to_digit(16),
                }
            });
        let mut key = RecoveryKey(Box::default());
        for byte in key.0.iter_mut() {
            *byte = (digits.next()?? << 4 | digits.next()??) as u8;
        }
        digits.next().is_none().then_some(key)
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Password(..)")
    }
}

/// 160 random bits that open a volume in place of its password.
pub struct RecoveryKey(Box<Zeroizing<[u8; 20]>>);

impl RecoveryKey {
    /// A new one, from the operating system's generator.
    pub fn random() -> Self {
        cipher::forbid_core_dumps();
        let mut key = Self(Box::default());
        cipher::fill_random(&mut key.0[..]);
        key
    }

    /// Its text: ten groups of four hexadecimal digits.
    pub fn text(&self) -> Zeroizing<String> {
        use fmt::Write;
        let mut text = Zeroizing::new(String::with_capacity(5 * self.0.len()));
        for (index, byte) in self.0.iter().enumerate() {
            let dash = if index > 0 && index % 2 == 0 { "-" } else { "" };
            write!(text, "{dash}{byte:02X}").expect("a string takes any text");
        }
        text
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0[..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<Vec<u8>> {
        Some(Password::new(text).unwrap().as_recovery_key()?.bytes().to_vec())
    }

    #[test]
    fn a_recovery_key_can_be_typed_from_paper() {
        let key = RecoveryKey::random();
        assert_eq!(read(&key.text()).unwrap(), key.bytes());
        let printed = "0123-4567-89AB-CDEF-0011-2233-4455-6677-8899-AABB";
        for typed in [
            printed.to_lowercase(),
            printed.replace('-', " "),
            printed.replace('-', "\u{2013}"),
            printed.replace('-', "").replace('0', "O").replace('1', "l"),
        ] {
            assert_eq!(
                read(&typed),
                Some(hex::decode(printed.replace('-', "")).unwrap()),
                "{typed}"
            );
        }
        for other in [&printed[1..], &format!("{printed}0"), &printed.replace('F', "G")] {
            assert_eq!(read(other), None, "{other}");
        }
    }

    #[test]
    fn only_the_spelling_of_accents_is_ignored() {
        let password = |text| Password::new(text).unwrap();
        assert_eq!(password("cafe\u{301}"), password("caf\u{e9}"));
        for other in ["cafe", "Caf\u{e9}", "caf\u{e9} "] {
            assert_ne!(password(other), password("caf\u{e9}"));
        }
    }
}
