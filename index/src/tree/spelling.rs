//! Finding a name however Unicode spells it: `é` is one character, or `e` and an accent.
//!
//! Names are stored as they were given and sorted by their bytes, so equivalent ones are not
//! neighbours, and a name with twenty accents has a million spellings. The search builds spellings
//! a character at a time. Where it has a choice, it asks the index whether any name starts that
//! way, and drops the spelling if none does. It never reads through a directory.

use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::{canonical_combining_class, decompose_canonical};

use super::{Inode, InodeNumber, Tree};
use crate::{Name, Result};

/// No character after this one has a canonical decomposition.
const LAST_COMPOSITE: char = '\u{2fa1d}';

/// A character that stands for others.
struct Composite {
    character: char,
    parts: Vec<char>,
}

/// Every composite, by the first of its parts.
static COMPOSITES: LazyLock<HashMap<char, Vec<Composite>>> = LazyLock::new(|| {
    let mut composites: HashMap<char, Vec<Composite>> = HashMap::new();
    let mut parts = Vec::new();
    for character in '\0'..=LAST_COMPOSITE {
        parts.clear();
        decompose_canonical(character, |part| parts.push(part));
        if parts != [character] {
            let composite = Composite { character, parts: parts.clone() };
            composites.entry(parts[0]).or_default().push(composite);
        }
    }
    composites
});

impl Tree {
    /// What a directory has under `name`, or else under a name that is canonically equivalent to
    /// it in Unicode, with the name as it is stored. Of several equivalent names the composed one
    /// (NFC) is taken, or else the first. A name that is not UTF-8 is equivalent only to itself.
    ///
    /// The cost depends on the name, and not on the size of the directory.
    pub fn lookup_equivalent(
        &self,
        directory: InodeNumber,
        name: &Name,
    ) -> Result<Option<(Name, InodeNumber, Inode)>> {
        if let Some((number, inode)) = self.lookup(directory, name)? {
            return Ok(Some((name.clone(), number, inode)));
        }
        let Ok(text) = str::from_utf8(name) else { return Ok(None) };
        if text.chars().all(is_plain_ascii) {
            return Ok(None);
        }
        let mut spellings = whole_spellings(text, |prefix| self.has_prefix(directory, prefix))?;
        spellings.insert(0, text.nfc().collect());
        for stored in spellings.iter().filter_map(|spelling| Name::new(spelling.as_bytes())) {
            if let Some((number, inode)) = self.lookup(directory, &stored)? {
                return Ok(Some((stored, number, inode)));
            }
        }
        Ok(None)
    }

    /// Whether any name in a directory starts with `prefix`.
    fn has_prefix(&self, directory: InodeNumber, prefix: &str) -> Result<bool> {
        // `.` and `..` are not names, but names can start with them.
        let Some(first) = Name::new(prefix.as_bytes()) else {
            return Ok(prefix.len() <= Name::MAX_BYTES);
        };
        let mut rows = self.directory_entries.scan((directory, first), |(parent, name)| {
            *parent == directory && name.starts_with(prefix.as_bytes())
        });
        Ok(rows.next().transpose()?.is_some())
    }
}

/// Whether a character is ASCII and has no other spelling. The three exceptions are also the
/// Kelvin sign, the Greek question mark and the Greek varia.
fn is_plain_ascii(character: char) -> bool {
    character.is_ascii() && !matches!(character, 'K' | ';' | '`')
}

/// The spellings of `text` that an index may have, sorted.
fn whole_spellings<E>(
    text: &str,
    has_prefix: impl FnMut(&str) -> Result<bool, E>,
) -> Result<Vec<String>, E> {
    Search { target: text.nfd().collect(), is_prefix: false }.run(has_prefix)
}

/// The prefixes under which a sorted index has every name that starts with `text`, once both are
/// in the same Unicode normal form. They are sorted, and none starts with another. Other names may
/// be under them too, so the caller must still compare each name that it finds.
///
/// `has_prefix` says whether any name in the index starts with exactly that text. Its error ends
/// the search.
pub fn equivalent_prefixes<E>(
    text: &str,
    has_prefix: impl FnMut(&str) -> Result<bool, E>,
) -> Result<Vec<String>, E> {
    // A name may put further accents among those of the last letter, so these are left open.
    let decomposed: Vec<char> = text.nfd().collect();
    Search { target: through_last_letter(&decomposed).to_vec(), is_prefix: true }.run(has_prefix)
}

struct Search {
    /// The text to spell, decomposed.
    target: Vec<char>,
    /// Whether the last character of a spelling may hold more than the target does.
    is_prefix: bool,
}

impl Search {
    fn run<E>(
        &self,
        mut has_prefix: impl FnMut(&str) -> Result<bool, E>,
    ) -> Result<Vec<String>, E> {
        let mut finished = Vec::new();
        let mut unfinished = vec![String::new()];
        while let Some(prefix) = unfinished.pop() {
            let decomposed: Vec<char> = prefix.nfd().collect();
            if decomposed.starts_with(&self.target) {
                finished.push(prefix);
                continue;
            }
            let choices: Vec<String> = self
                .next_characters(&decomposed)
                .into_iter()
                .map(|character| format!("{prefix}{character}"))
                .filter(|longer| self.can_start_with(longer))
                .collect();
            let is_only_choice = choices.len() == 1;
            for choice in choices {
                if is_only_choice || has_prefix(&choice)? {
                    unfinished.push(choice);
                }
            }
        }
        finished.sort();
        Ok(finished)
    }

    /// What might follow a prefix: an accent of its last letter, or the next letter, each alone or
    /// as the start of a composite.
    fn next_characters(&self, decomposed: &[char]) -> BTreeSet<char> {
        let rest = &self.target[through_last_letter(decomposed).len()..];
        let mut characters = BTreeSet::new();
        for &first in rest.iter().take(leading_accents(rest).len() + 1) {
            characters.insert(first);
            for composite in COMPOSITES.get(&first).into_iter().flatten() {
                if self.is_prefix || composite.parts.iter().all(|part| rest.contains(part)) {
                    characters.insert(composite.character);
                }
            }
        }
        characters
    }

    /// Whether a spelling of the target can start with `prefix`. Its last letter may still lack
    /// some accents, since those above and below a letter can come in either order.
    fn can_start_with(&self, prefix: &str) -> bool {
        let decomposed: Vec<char> = prefix.nfd().collect();
        if self.is_prefix && decomposed.starts_with(&self.target) {
            return true;
        }
        let settled = through_last_letter(&decomposed);
        let Some(rest) = self.target.strip_prefix(settled) else { return false };
        let mut wanted = leading_accents(rest).iter();
        decomposed[settled.len()..].iter().all(|accent| wanted.any(|other| other == accent))
    }
}

/// Whether normalization may reorder a character. Any other is called a letter here.
fn is_accent(character: char) -> bool {
    canonical_combining_class(character) != 0
}

fn leading_accents(text: &[char]) -> &[char] {
    &text[..text.iter().take_while(|&&character| is_accent(character)).count()]
}

fn through_last_letter(text: &[char]) -> &[char] {
    let last = text.iter().rposition(|&character| !is_accent(character));
    &text[..last.map_or(0, |index| index + 1)]
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;

    fn has_prefix(names: &BTreeSet<String>, prefix: &str) -> Result<bool, Infallible> {
        Ok(names.range(prefix.to_owned()..).next().is_some_and(|name| name.starts_with(prefix)))
    }

    /// Short names, many of them equivalent, from the characters that normalization finds hardest.
    fn awkward_names() -> BTreeSet<String> {
        let alphabet: Vec<char> = "eéẹệêK\u{212a}Å\u{212b}A\u{30a}\u{301}\u{302}\u{323}\u{316}\
            \u{344}\u{308}한하\u{1112}\u{1161}\u{11ab}\u{958}\u{915}\u{93c}\u{f73}\u{f71}\u{f72}."
            .chars()
            .collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut names = BTreeSet::new();
        for _ in 0..3000 {
            let length = random.usize(1..5);
            let name: String =
                (0..length).map(|_| alphabet[random.usize(..alphabet.len())]).collect();
            names.extend([name.nfc().collect(), name.nfd().collect(), name]);
        }
        names
    }

    #[test]
    fn the_search_finds_what_normalizing_every_name_would() {
        let names = awkward_names();
        let mut classes: HashMap<String, Vec<String>> = HashMap::new();
        for name in &names {
            classes.entry(name.nfc().collect()).or_default().push(name.clone());
        }
        assert!(classes.values().filter(|class| class.len() > 2).count() > 20);
        for (composed, class) in classes {
            let Ok(mut found) = whole_spellings(&composed, |prefix| has_prefix(&names, prefix));
            found.retain(|spelling| names.contains(spelling));
            assert_eq!(found, class);
        }
    }

    #[test]
    fn a_name_is_under_one_equivalent_prefix_of_whatever_it_starts_with() {
        let names = awkward_names();
        for name in names.iter().step_by(20) {
            let composed: String = name.nfc().collect();
            for (index, character) in composed.char_indices() {
                let start = &composed[..index + character.len_utf8()];
                let Ok(prefixes) = equivalent_prefixes(start, |prefix| has_prefix(&names, prefix));
                let covering = prefixes.iter().filter(|prefix| name.starts_with(*prefix));
                assert_eq!(covering.count(), 1, "{name:?} under {start:?}");
            }
        }
    }

    #[test]
    fn a_miss_asks_the_index_a_few_times_for_each_accent() {
        let stem = "é".repeat(40);
        let names = (0..10_000).map(|number| format!("{stem}{number}")).collect();
        let mut questions = 0;
        let Ok(found) = whole_spellings(&format!("{stem}x"), |prefix| {
            questions += 1;
            has_prefix(&names, prefix)
        });
        assert_eq!(found, [format!("{stem}x")]);
        assert!(questions <= 3 * 40, "{questions}");
    }

    #[test]
    fn the_shortcuts_agree_with_unicode() {
        for character in '\0'..=char::MAX {
            let parts: String = character.nfd().collect();
            if parts != character.to_string() {
                assert!(character <= LAST_COMPOSITE && !parts.chars().all(is_plain_ascii));
            }
        }
    }
}
