//! Oddities: invalid fields of an index that were corrected or ignored, collected for reporting.

use std::collections::BTreeMap;

use crate::{Error, InodeNumber, Result, Tree};

/// The most files that are reported by name. An index may have the same fault in millions.
const MOST_NAMED: usize = 100;

#[derive(Clone, Default)]
pub struct Oddities {
    named: BTreeMap<InodeNumber, Vec<String>>,
    further_nodes: u64,
}

impl Oddities {
    /// Records the oddities of one node.
    pub fn add(&mut self, number: InodeNumber, oddities: Vec<String>) {
        if oddities.is_empty() {
            return;
        }
        if self.named.len() < MOST_NAMED {
            self.named.insert(number, oddities);
        } else {
            self.further_nodes += 1;
        }
    }

    /// Returns a sentence for each oddity, starting with its file's path in `tree`.
    pub fn describe(mut self, tree: &Tree) -> Result<Vec<String>> {
        let mut sentences = Vec::new();
        let mut describe = |path: &[u8], number: InodeNumber| {
            for oddity in self.named.remove(&number).unwrap_or_default() {
                let path = String::from_utf8_lossy(path).replace(char::is_control, "?");
                sentences.push(format!("{path}: {oddity}"));
            }
            !self.named.is_empty()
        };
        if describe(b".", InodeNumber::ROOT) {
            tree.walk(InodeNumber::ROOT, |path, number, _| Ok::<_, Error>(describe(path, number)))?;
        }
        if self.further_nodes > 0 {
            sentences.push(format!("{} more entries have odd fields", self.further_nodes));
        }
        Ok(sentences)
    }
}
