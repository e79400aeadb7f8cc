//! Globs, as `restore` and `catalog find` take them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobMatcher};

/// `*` and `?` stop at a slash and `**` does not. With no slash it matches a name at any depth.
pub struct Pattern {
    matcher: GlobMatcher,
}

impl Pattern {
    pub fn is_wild(text: &[u8]) -> bool {
        text.iter().any(|byte| b"*?[{".contains(byte))
    }

    pub fn new(text: &str) -> Result<Self, globset::Error> {
        let text = text.trim_end_matches('/');
        let anchored = match text.contains('/') {
            true => text.trim_start_matches("./").trim_start_matches('/').to_owned(),
            false => format!("**/{text}"),
        };
        let glob = GlobBuilder::new(&anchored).literal_separator(true).build()?;
        Ok(Self { matcher: glob.compile_matcher() })
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        self.matcher.is_match(OsStr::from_bytes(path))
    }

    /// What the last name of every match starts with.
    pub fn name_prefix(&self) -> &str {
        let text = self.matcher.glob().glob();
        let (plain, rest) = text.split_at(text.find(['[', '{', '\\']).unwrap_or(text.len()));
        let name = plain.rsplit('/').next().filter(|_| !rest.contains('/'));
        name.and_then(|name| name.split(['*', '?']).next()).unwrap_or_default()
    }

    /// The longest text that every match contains.
    pub fn literal(&self) -> &str {
        let plain = self.matcher.glob().glob().split(['[', '{', '\\']).next().unwrap_or_default();
        plain.split(['*', '?', '/']).max_by_key(|part| part.len()).unwrap_or_default()
    }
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
            ("/top", "top", "top", "top"),
        ] {
            let pattern = Pattern::new(text).unwrap();
            assert!(pattern.matches(path.as_bytes()), "{text}");
            assert_eq!((pattern.name_prefix(), pattern.literal()), (prefix, literal));
        }
        assert!(!Pattern::new("a/*.jpg").unwrap().matches(b"a/b/c.jpg"));
        assert!(!Pattern::new("/top").unwrap().matches(b"a/top"));
    }
}
