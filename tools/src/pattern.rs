//! Globs, as `restore` and `catalog find` take them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobMatcher};

/// `*` and `?` stop at a slash and `**` does not. With no slash it matches a name at any depth.
/// Its own text always matches, so a name such as `photo[1].jpg` can be given as it is.
pub struct Pattern {
    text: String,
    anywhere: bool,
    /// None if the text is no glob.
    matcher: Option<GlobMatcher>,
}

impl Pattern {
    pub fn is_wild(text: &[u8]) -> bool {
        text.iter().any(|byte| b"*?[{".contains(byte))
    }

    pub fn new(text: &str) -> Self {
        let anywhere = !text.trim_end_matches('/').contains('/');
        let text = text.trim_start_matches("./").trim_matches('/').to_owned();
        let glob = format!("{}{text}", if anywhere { "**/" } else { "" });
        let matcher = GlobBuilder::new(&glob)
            .literal_separator(true)
            .build()
            .ok()
            .map(|glob| glob.compile_matcher());
        Self { text, anywhere, matcher }
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        let name =
            path.rsplit(|&byte| byte == b'/').next().filter(|_| self.anywhere).unwrap_or(path);
        name == self.text.as_bytes()
            || self
                .matcher
                .as_ref()
                .is_some_and(|matcher| matcher.is_match(OsStr::from_bytes(path)))
    }

    /// What the last name of every match starts with.
    pub fn name_prefix(&self) -> &str {
        let text = &self.text;
        let (plain, rest) = text.split_at(text.find(['[', '{', '\\']).unwrap_or(text.len()));
        let name = plain.rsplit('/').next().filter(|_| !rest.contains('/'));
        name.and_then(|name| name.split(['*', '?']).next()).unwrap_or_default()
    }

    /// The longest text that every match contains.
    pub fn literal(&self) -> &str {
        let plain = self.text.split(['[', '{', '\\']).next().unwrap_or_default();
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
            ("a[1].jpg", "x/a[1].jpg", "a", "a"),
            ("/top", "top", "top", "top"),
        ] {
            let pattern = Pattern::new(text);
            assert!(pattern.matches(path.as_bytes()), "{text}");
            assert_eq!((pattern.name_prefix(), pattern.literal()), (prefix, literal));
        }
        assert!(!Pattern::new("a/*.jpg").matches(b"a/b/c.jpg"));
        assert!(!Pattern::new("/top").matches(b"a/top"));
    }
}
