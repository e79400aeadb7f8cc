//! AES-256-GCM, and the care that its keys need.

use std::fmt;
use std::sync::{Arc, Once};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::{Zeroizing, zeroize_stack};

/// The length of a nonce.
pub const NONCE_BYTES: usize = 12;
/// The length of the tag that authenticates a message.
pub const TAG_BYTES: usize = 16;

/// More than the stack that the cipher, or a derivation of a key, leaves its state on.
const WIPED_STACK_BYTES: usize = 16 << 10;

/// A key of 256 bits. Its clones share one place in memory, which the last of them wipes.
#[derive(Clone)]
pub struct Key(Arc<Zeroizing<[u8; Key::BYTES]>>);

impl Key {
    /// The length of a key.
    pub const BYTES: usize = 32;

    /// The key that `fill` writes. The stack that `fill` has used is wiped.
    pub fn filled_by(fill: impl FnOnce(&mut [u8; Self::BYTES])) -> Self {
        let mut bytes = Arc::<Zeroizing<[u8; Self::BYTES]>>::default();
        wiping_stack(|| fill(Arc::get_mut(&mut bytes).expect("it has no clone yet")));
        Self(bytes)
    }

    /// A new key from the operating system's generator.
    pub fn random() -> Self {
        Self::filled_by(|bytes| fill_random(bytes))
    }

    /// None unless `bytes` has the length of a key.
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        (bytes.len() == Self::BYTES).then(|| Self::filled_by(|key| key.copy_from_slice(bytes)))
    }

    /// The key itself.
    pub fn bytes(&self) -> &[u8; Self::BYTES] {
        &self.0
    }

    /// Encrypts `message` in place, and returns the tag for it and for `associated`. The caller must
    /// never use a nonce twice with one key.
    pub fn encrypt(
        &self,
        nonce: [u8; NONCE_BYTES],
        associated: &[u8],
        message: &mut [u8],
    ) -> [u8; TAG_BYTES] {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self.with_cipher(|cipher| {
            cipher.seal_in_place_separate_tag(nonce, Aad::from(associated), message)
        });
        let tag = tag.expect("no record comes near GCM's limit of 64 GiB");
        tag.as_ref().try_into().expect("it is GCM's tag")
    }

    /// Decrypts `message` in place. If anything is not as it was encrypted, it returns false, and
    /// `message` is of no use.
    #[must_use]
    pub fn decrypt(
        &self,
        nonce: [u8; NONCE_BYTES],
        associated: &[u8],
        message: &mut [u8],
        tag: [u8; TAG_BYTES],
    ) -> bool {
        let (nonce, associated) = (Nonce::assume_unique_for_key(nonce), Aad::from(associated));
        self.with_cipher(|cipher| {
            cipher.open_in_place_separate_tag(nonce, associated, tag.into(), message, 0..).is_ok()
        })
    }

    /// Encrypts a short message under a random nonce. Returns the nonce, the ciphertext and the tag.
    pub fn wrap(&self, associated: &[u8], message: &[u8]) -> Vec<u8> {
        let nonce = random();
        let mut wrapped = [&nonce, message, &[0; TAG_BYTES]].concat();
        let (message, tag) = wrapped[NONCE_BYTES..].split_at_mut(message.len());
        tag.copy_from_slice(&self.encrypt(nonce, associated, message));
        wrapped
    }

    /// The message that [`Key::wrap`] was given. None if the key or any byte is different.
    pub fn unwrap(&self, associated: &[u8], wrapped: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (&nonce, rest) = wrapped.split_first_chunk()?;
        let (ciphertext, &tag) = rest.split_last_chunk()?;
        let mut message = Zeroizing::new(ciphertext.to_vec());
        self.decrypt(nonce, associated, &mut message, tag).then_some(message)
    }

    /// The round keys are made for each use, because `ring` does not wipe them. On the stack, we can.
    fn with_cipher<T>(&self, work: impl FnOnce(&LessSafeKey) -> T) -> T {
        wiping_stack(|| {
            let key = UnboundKey::new(&AES_256_GCM, self.bytes()).expect("it has the right length");
            work(&LessSafeKey::new(key))
        })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Key(..)")
    }
}

fn wiping_stack<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = in_own_frame(work);
    zeroize_stack::<WIPED_STACK_BYTES>();
    result
}

/// Fills `bytes` from the operating system's generator.
pub fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("Linux always has random numbers");
}

/// Bytes from the operating system's generator, for values that are not secret.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}

/// Keeps this process from leaving a core dump, and its user's other processes from reading its memory.
/// Whatever takes a password or a lasting key calls it first. Programs that the process starts are not
/// affected.
pub fn forbid_core_dumps() {
    static FORBIDDEN: Once = Once::new();
    FORBIDDEN.call_once(|| {
        set_dumpable_behavior(DumpableBehavior::NotDumpable).expect("the argument is valid");
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Test cases 13 to 16 of McGrew and Viega, "The Galois/Counter Mode of Operation": the key, the
    /// nonce, the associated data, the message, its ciphertext and the tag.
    const PUBLISHED: [[&str; 6]; 4] = [
        [ZERO_KEY, ZERO_NONCE, "", "", "", "530f8afbc74536b9a963b4f1c4cb738b"],
        [
            ZERO_KEY,
            ZERO_NONCE,
            "",
            "00000000000000000000000000000000",
            "cea7403d4d606b6e074ec5d3baf39d18",
            "d0d1c8a799996bf0265b98b5d48ab919",
        ],
        [KEY, NONCE, "", MESSAGE, CIPHERTEXT, "b094dac5d93471bdec1a502270e3cc6c"],
        [
            KEY,
            NONCE,
            "feedfacedeadbeeffeedfacedeadbeefabaddad2",
            MESSAGE.split_at(120).0,
            CIPHERTEXT.split_at(120).0,
            "76fc6ece0f4e1768cddf8853bb2d551b",
        ],
    ];
    const ZERO_KEY: &str = "0000000000000000000000000000000000000000000000000000000000000000";
    const ZERO_NONCE: &str = "000000000000000000000000";
    const KEY: &str = "feffe9928665731c6d6a8f9467308308feffe9928665731c6d6a8f9467308308";
    const NONCE: &str = "cafebabefacedbaddecaf888";
    const MESSAGE: &str = "d9313225f88406e5a55909c5aff5269a86a7a9531534f7da2e4c303d8a318a72\
                           1c3c0c95956809532fcf0e2449a6b525b16aedf5aa0de657ba637b391aafd255";
    const CIPHERTEXT: &str = "522dc1f099567d07f47f37a32a84427d643a8cdcbfe5c0c97598a2bd2555d1aa\
                              8cb08e48590dbb3da7b08b1056828838c5f61e6393ba7a0abcc9f662898015ad";

    #[test]
    fn it_gives_the_published_results() {
        for case in PUBLISHED {
            let [key, nonce, associated, message, ciphertext, tag] =
                case.map(|digits| hex::decode(digits).unwrap());
            let (key, nonce) = (Key::from_slice(&key).unwrap(), nonce.try_into().unwrap());
            let mut bytes = message.clone();
            let made = key.encrypt(nonce, &associated, &mut bytes);
            assert_eq!((&bytes, &made[..]), (&ciphertext, &tag[..]));
            assert!(key.decrypt(nonce, &associated, &mut bytes, made));
            assert_eq!(bytes, message);
        }
    }

    #[test]
    fn a_wrapped_message_comes_back_only_unchanged() {
        let key = Key::random();
        let wrapped = key.wrap(b"use", b"message");
        assert_eq!(**key.unwrap(b"use", &wrapped).unwrap(), *b"message");
        assert_ne!(wrapped, key.wrap(b"use", b"message"));
        assert!(key.unwrap(b"other use", &wrapped).is_none());
        assert!(Key::random().unwrap(b"use", &wrapped).is_none());
        for at in 0..wrapped.len() {
            let mut changed = wrapped.clone();
            changed[at] ^= 1;
            assert!(key.unwrap(b"use", &changed).is_none());
            assert!(key.unwrap(b"use", &wrapped[..at]).is_none());
        }
    }
}
