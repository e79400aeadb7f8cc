//! The hashes that checksum lists use, and how each is written.

use sha2::digest::{Digest, DynDigest};
use xxhash_rust::{xxh3::Xxh3, xxh32::Xxh32, xxh64::Xxh64};

/// A C4 id is `c4` and then a SHA-512 in this many of these digits.
const C4_DIGITS: &[u8; 58] = b"123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";
const C4_LENGTH: usize = 88;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    Blake3,
    #[value(alias = "sha-256")]
    Sha256,
    Md5,
    #[value(alias = "sha-1")]
    Sha1,
    Sha224,
    Sha384,
    #[value(alias = "sha-512")]
    Sha512,
    Xxh32,
    Xxh64,
    Xxh3,
    Xxh128,
    C4,
}

impl Algorithm {
    /// As BagIt and ASC MHL name it.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// From such a name, or from the tag of a line in BSD's or OpenSSL's style, such as `SHA2-256`.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_lowercase().replace("sha2-", "sha").replace(['-', '_'], "");
        <Self as clap::ValueEnum>::from_str(&name, false).ok()
    }

    /// Those that a list could mean by so many hex digits and no name.
    pub fn of_length(digits: usize) -> impl Iterator<Item = Self> {
        let all = <Self as clap::ValueEnum>::value_variants().iter().copied();
        all.filter(move |&it| it != Self::C4 && it.value_bytes() * 2 == digits)
    }

    fn value_bytes(self) -> usize {
        match self {
            Self::Xxh32 => 4,
            Self::Xxh64 | Self::Xxh3 => 8,
            Self::Md5 | Self::Xxh128 => 16,
            Self::Sha1 => 20,
            Self::Sha224 => 28,
            Self::Blake3 | Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 | Self::C4 => 64,
        }
    }

    pub fn hasher(self) -> Hasher {
        match self {
            Self::Blake3 => Hasher::Blake3(Box::default()),
            Self::Md5 => Hasher::Other(Box::new(md5::Md5::new())),
            Self::Sha1 => Hasher::Other(Box::new(sha1::Sha1::new())),
            Self::Sha224 => Hasher::Other(Box::new(sha2::Sha224::new())),
            Self::Sha256 => Hasher::Other(Box::new(sha2::Sha256::new())),
            Self::Sha384 => Hasher::Other(Box::new(sha2::Sha384::new())),
            Self::Sha512 | Self::C4 => Hasher::Other(Box::new(sha2::Sha512::new())),
            Self::Xxh32 => Hasher::Xxh32(Xxh32::new(0)),
            Self::Xxh64 => Hasher::Xxh64(Xxh64::new(0)),
            Self::Xxh3 => Hasher::Xxh3(Box::default()),
            Self::Xxh128 => Hasher::Xxh128(Box::default()),
        }
    }

    pub fn hash(self, bytes: &[u8]) -> Vec<u8> {
        let mut hasher = self.hasher();
        hasher.update(bytes);
        hasher.finish()
    }

    /// A value as lists write it.
    pub fn text(self, value: &[u8]) -> String {
        if self != Self::C4 {
            return hex::encode(value);
        }
        let digits = rebase(value.iter().copied(), 256, 58, C4_LENGTH).expect("it fits");
        "c4".chars().chain(digits.iter().map(|&digit| C4_DIGITS[digit as usize].into())).collect()
    }

    /// The inverse of [`Algorithm::text`]. Hex may be in either case.
    pub fn parse(self, text: &[u8]) -> Option<Vec<u8>> {
        if self != Self::C4 {
            return hex::decode(text).ok().filter(|value| value.len() == self.value_bytes());
        }
        let digit = |letter: &u8| Some(C4_DIGITS.iter().position(|it| it == letter)? as u8);
        let digits: Vec<u8> = text.strip_prefix(b"c4")?.iter().map(digit).collect::<Option<_>>()?;
        rebase(digits.into_iter(), 58, 256, self.value_bytes())
    }
}

/// A number in another base, as `length` digits with the highest first. None if it needs more.
fn rebase(digits: impl Iterator<Item = u8>, from: u32, to: u32, length: usize) -> Option<Vec<u8>> {
    let mut result = vec![0; length];
    for digit in digits {
        let mut carry = u32::from(digit);
        for place in result.iter_mut().rev() {
            carry += u32::from(*place) * from;
            *place = (carry % to) as u8;
            carry /= to;
        }
        if carry > 0 {
            return None;
        }
    }
    Some(result)
}

pub enum Hasher {
    Blake3(Box<blake3::Hasher>),
    Xxh32(Xxh32),
    Xxh64(Xxh64),
    Xxh3(Box<Xxh3>),
    Xxh128(Box<Xxh3>),
    Other(Box<dyn DynDigest>),
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Blake3(hasher) => _ = hasher.update(bytes),
            Self::Xxh32(hasher) => hasher.update(bytes),
            Self::Xxh64(hasher) => hasher.update(bytes),
            Self::Xxh3(hasher) | Self::Xxh128(hasher) => hasher.update(bytes),
            Self::Other(hasher) => hasher.update(bytes),
        }
    }

    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Blake3(hasher) => hasher.finalize().as_bytes().to_vec(),
            Self::Xxh32(hasher) => hasher.digest().to_be_bytes().to_vec(),
            Self::Xxh64(hasher) => hasher.digest().to_be_bytes().to_vec(),
            Self::Xxh3(hasher) => hasher.digest().to_be_bytes().to_vec(),
            Self::Xxh128(hasher) => hasher.digest128().to_be_bytes().to_vec(),
            Self::Other(hasher) => hasher.finalize().into_vec(),
        }
    }
}
