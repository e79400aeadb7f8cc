//! CHAP (RFC 1994), one way: the initiator shows that it knows a secret. Nothing is encrypted.

use std::io;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use super::keys::Keys;

/// The user name and secret that an initiator must have to log in.
pub struct Chap {
    user: String,
    secret: Vec<u8>,
}

impl Chap {
    /// RFC 7143 forbids a shorter secret on a link that is not encrypted.
    pub const MIN_SECRET_BYTES: usize = 12;

    /// None if the secret is too short.
    pub fn new(user: &str, secret: &[u8]) -> Option<Self> {
        (secret.len() >= Self::MIN_SECRET_BYTES)
            .then(|| Self { user: user.into(), secret: secret.into() })
    }
}

/// A random one-byte identifier, followed by the 16 random bytes of the challenge.
pub struct Challenge([u8; 17]);

impl Challenge {
    /// The value of `CHAP_A` that selects MD5.
    pub const MD5: &str = "5";

    /// Makes a new challenge, and adds it to `reply`.
    pub fn issue(reply: &mut Keys) -> io::Result<Self> {
        let mut bytes = [0; _];
        getrandom::fill(&mut bytes).map_err(io::Error::other)?;
        reply.add("CHAP_A", Self::MD5);
        reply.add("CHAP_I", bytes[0]);
        reply.add("CHAP_C", format_args!("0x{}", hex::encode(&bytes[1..])));
        Ok(Self(bytes))
    }

    /// Whether `keys` have the right user name, and the MD5 of the identifier, secret and
    /// challenge.
    pub fn accepts_response(&self, chap: &Chap, keys: &Keys) -> bool {
        let response = keys.get("CHAP_R").and_then(|text| match text.split_at_checked(2)? {
            ("0x" | "0X", digits) => hex::decode(format!("{digits:0>32}")).ok(),
            ("0b" | "0B", letters) => BASE64_STANDARD.decode(letters).ok(),
            _ => None,
        });
        // The comparison need not take constant time, because each challenge allows one response.
        let expected = Md5::digest([&self.0[..1], &chap.secret, &self.0[1..]].concat());
        keys.get("CHAP_N") == Some(&chap.user) && response.as_deref() == Some(&expected[..])
    }
}
