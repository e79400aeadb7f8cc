//! Globs, as `restore` and `catalog find` take them.
//!
//! A file's name is bytes, but a person types letters, and Unicode can spell `é` as one character or
//! as `e` and an accent. So a glob is matched in three steps:
//!
//! 1. [`comparable`] turns the glob and each path into text in the form NFC, which joins a letter
//!    and its accents where it can. Each byte that is not UTF-8 becomes a character of its own, from
//!    the far end of Unicode's last private plane, so that any name can be matched.
//! 2. The globset crate translates the glob into a regular expression. That expression is over
//!    bytes, so its `?` would match only half of `é`.
//! 3. [`over_characters`] rewrites the expression to be over characters. It also lets `?` and `[!…]`
//!    take the accents that NFC cannot join to their letter.

use std::borrow::Cow;

use globset::GlobBuilder;
use regex_automata::meta::Regex;
use unicode_normalization::{UnicodeNormalization, is_nfc};

/// A glob. `*` and `?` stop at a slash and `**` does not. A glob with no slash matches a name at
/// any depth. Its own text always matches, so a name such as `photo[1].jpg` can be given as it is.
///
/// The glob and the path are compared in Unicode's form NFC. `?` is one letter with its accents, or
/// one byte that is not UTF-8.
pub struct Pattern {
    /// The bytes as they were given.
    typed: Vec<u8>,
    /// The same, made [`comparable`].
    text: String,
    at_any_depth: bool,
    /// None if the text is not a valid glob.
    matcher: Option<Regex>,
}

impl Pattern {
    pub fn has_wildcards(text: &[u8]) -> bool {
        text.iter().any(|byte| b"*?[{".contains(byte))
    }

    pub fn new(glob: impl AsRef<[u8]>) -> Self {
        let mut typed = glob.as_ref();
        while let Some(rest) = typed.strip_suffix(b"/") {
            typed = rest;
        }
        let at_any_depth = !typed.contains(&b'/');
        while let Some(rest) = typed.strip_prefix(b"./").or(typed.strip_prefix(b"/")) {
            typed = rest;
        }
        let text = comparable(typed).into_owned();
        let glob = format!("{}{text}", if at_any_depth { "**/" } else { "" });
        let glob = GlobBuilder::new(&glob).literal_separator(true).build().ok();
        let matcher = glob.and_then(|glob| Regex::new(&over_characters(glob.regex())).ok());
        Self { typed: typed.to_vec(), text, at_any_depth, matcher }
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        let path = comparable(path);
        let name = path.rsplit('/').next().filter(|_| self.at_any_depth).unwrap_or(&path);
        name == self.text || self.matcher.as_ref().is_some_and(|matcher| matcher.is_match(&*path))
    }

    /// Other spellings of a matching `path`. If one of them exists, `path` does not count as a
    /// match.
    ///
    /// A directory can hold two names that are equal in NFC. Where the pattern gives such a name in
    /// full, only the directory entry with exactly the typed bytes is meant.
    pub fn preferred_spellings(&self, path: &[u8]) -> Vec<Vec<u8>> {
        let mut spellings = Vec::new();
        if self.typed.is_ascii() && path.is_ascii() {
            return spellings;
        }
        let names: Vec<&[u8]> = path.split(|&byte| byte == b'/').collect();
        let typed_names: Vec<&[u8]> = self.typed.split(|&byte| byte == b'/').collect();
        for (depth, name) in names.iter().enumerate() {
            let equivalent = typed_names.iter().find(|typed| comparable(typed) == comparable(name));
            let Some(typed) = equivalent.filter(|_| !typed_names.contains(name)) else { continue };
            // If any name would do here, a wildcard matched this one.
            let mut changed = names.clone();
            changed[depth] = b"\0";
            if !self.matches(&changed.join(&b'/')) {
                changed[depth] = typed;
                spellings.push(changed[..=depth].join(&b'/'));
            }
        }
        spellings
    }

    /// What the last name of every match starts with, in NFC.
    pub fn name_prefix(&self) -> &str {
        let text = &self.text;
        let (plain, rest) = text.split_at(text.find(['[', '{', '\\']).unwrap_or(text.len()));
        let name = plain.rsplit('/').next().filter(|_| !rest.contains('/'));
        name.and_then(|name| name.split(['*', '?']).next()).unwrap_or_default()
    }

    /// What the last name of every match ends in, however it is spelled.
    pub fn name_suffix(&self) -> &str {
        let varies = |character| has_other_spellings(character) || "*?/]}\\".contains(character);
        self.text.rsplit(varies).next().unwrap_or_default()
    }

    /// What the path of every match starts with, however it is spelled.
    pub fn path_prefix(&self) -> &str {
        let varies = |character| has_other_spellings(character) || "*?[{\\".contains(character);
        self.text.split(varies).next().filter(|_| !self.at_any_depth).unwrap_or_default()
    }

    /// The longest text that every match contains, however it is spelled.
    pub fn literal(&self) -> &str {
        let plain = self.text.split(['[', '{', '\\']).next().unwrap_or_default();
        let varies = |character| has_other_spellings(character) || "*?/".contains(character);
        plain.split(varies).max_by_key(|part| part.len()).unwrap_or_default()
    }
}

/// Within ASCII, Unicode has a second character for each of K, ; and `.
fn has_other_spellings(character: char) -> bool {
    !character.is_ascii() || "K;`".contains(character)
}

/// A path or a glob as text in NFC, with a private character for each byte that is not UTF-8.
fn comparable(bytes: &[u8]) -> Cow<'_, str> {
    const INVALID_BYTE_BASE: u32 = 0x10_ff00;
    if let Ok(text) = str::from_utf8(bytes)
        && (text.is_ascii() || is_nfc(text))
    {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.extend(chunk.valid().nfc());
        let invalid_bytes = chunk.invalid().iter();
        text.extend(
            invalid_bytes.filter_map(|&byte| char::from_u32(INVALID_BYTE_BASE + u32::from(byte))),
        );
    }
    text.into()
}

/// Rewrites globset's regular expression over bytes as one over characters.
fn over_characters(regex: &str) -> String {
    let mut rewritten = b"(?s)".to_vec();
    let mut rest = regex.trim_start_matches("(?-u)").as_bytes();
    let mut in_negated_class = false;
    while !rest.is_empty() {
        let mut length = 1;
        match rest {
            [b'\\', b'x', high, low, ..] => {
                rewritten.extend(hex::decode([*high, *low]).unwrap_or_default());
                length = 4;
            }
            [b'\\', escaped, ..] => {
                rewritten.extend([b'\\', *escaped]);
                length = 2;
            }
            [b']', after @ ..] if in_negated_class => {
                in_negated_class = false;
                rewritten.push(b']');
                if !after.starts_with(b"*") {
                    rewritten.extend(br"\p{Mark}*");
                }
            }
            _ => {
                in_negated_class |= rest.starts_with(b"[^");
                rewritten.push(rest[0]);
            }
        }
        rest = &rest[length..];
    }
    String::from_utf8_lossy(&rewritten).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_has_the_prefix_and_the_literal() {
        for (text, path, prefix, literal) in [
            ("*.jpg", "a/b/c.jpg", "", ".jpg"),
            ("report-20[12]*", "x/report-2019", "report-20", "report-20"),
            ("./photos/**/img_?", "photos/img_1", "img_", "photos"),
            ("{a/b,c}", "a/b", "", ""),
            ("a[1].jpg", "x/a[1].jpg", "a", "a"),
            ("/top", "top", "top", "top"),
        ] {
            let pattern = Pattern::new(text);
            assert!(pattern.matches(path.as_bytes()), "{text}");
            assert_eq!((pattern.name_prefix(), pattern.literal()), (prefix, literal));
            assert!(
                path.starts_with(pattern.path_prefix()) && path.ends_with(pattern.name_suffix())
            );
        }
        assert!(!Pattern::new("a/*.jpg").matches(b"a/b/c.jpg"));
        assert!(!Pattern::new("/top").matches(b"a/top"));
    }

    #[test]
    fn a_wildcard_takes_a_whole_letter_in_either_form() {
        for name in ["café", "cafe\u{301}"] {
            for glob in
                ["caf?", "caf[éè]", "caf[e\u{301}]", "caf[à-ü]", "caf[!e]", "{café,x}", "*é"]
            {
                assert!(Pattern::new(glob).matches(name.as_bytes()), "{glob} {name}");
            }
            for glob in ["caf??", "cafe?", "cafe*", "caf[e]*", "caf[è]*", "caf[!é]"] {
                assert!(!Pattern::new(glob).matches(name.as_bytes()), "{glob} {name}");
            }
        }
        // No one character has both of these accents.
        assert!(Pattern::new("?k?").matches("ẹ\u{301}kọ\u{301}".as_bytes()));
        assert!(Pattern::new("??").matches("\u{1112}\u{1161}\u{11ab}😀".as_bytes()));
    }

    #[test]
    fn a_byte_that_is_not_utf_8_is_one_character_and_equals_only_itself() {
        for glob in [&b"*"[..], b"caf?.txt", b"caf[!a].*", b"caf\xe9*", b"caf[\xe8\xe9].txt"] {
            assert!(Pattern::new(glob).matches(b"\xff/caf\xe9.txt"), "{}", glob.escape_ascii());
        }
        for glob in [&b"caf??.txt"[..], b"caf\xe8*", "café*".as_bytes()] {
            assert!(!Pattern::new(glob).matches(b"caf\xe9.txt"), "{}", glob.escape_ascii());
        }
    }

    #[test]
    fn escapes_and_punctuation_keep_their_meaning() {
        for (glob, path) in [
            (r"a\\x41?", r"a\x41b"),
            (r"\[^a\]?", "[^a]b"),
            ("[!]]x", "ax"),
            ("[a^]]", "^]"),
            ("a?b", "new\nline/a\nb"),
            ("(a+b) #$?", "(a+b) #$1"),
        ] {
            assert!(Pattern::new(glob).matches(path.as_bytes()), "{glob}");
        }
    }

    #[test]
    fn only_a_name_given_in_full_has_an_exact_rival() {
        let spellings =
            |glob: &str, path: &str| Pattern::new(glob).preferred_spellings(path.as_bytes());
        assert_eq!(spellings("é/*", "e\u{301}/x"), ["é".as_bytes()]);
        assert_eq!(spellings("é", "a/e\u{301}"), ["a/é".as_bytes()]);
        assert!(spellings("é", "e\u{301}/é").is_empty());
        assert!(spellings("é*", "e\u{301}").is_empty());
    }
}
