//! Patterns that leave files out, written as for rsync's `--exclude`.

use super::pattern::Pattern;

struct Exclusion {
    pattern: Pattern,
    is_anchored: bool,
    is_for_folders: bool,
}

/// A pattern matches the end of a path, or the whole of it if it starts with a slash. One that ends in a
/// slash matches only folders.
#[derive(Default)]
pub struct Exclusions(Vec<Exclusion>);

impl Exclusions {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut exclusions = Vec::new();
        for text in patterns {
            let is_anchored = text.starts_with(b"/") || text.starts_with(b"./");
            let is_for_folders = text.ends_with(b"/");
            let mut add = |glob: &[u8]| {
                let pattern = Pattern::new(glob);
                exclusions.push(Exclusion { pattern, is_anchored, is_for_folders });
            };
            add(text);
            if !is_anchored && text[..text.len().saturating_sub(1)].contains(&b'/') {
                add(&[b"**/", text].concat());
            }
        }
        Self(exclusions)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, path: &[u8], is_folder: bool) -> bool {
        self.for_kind(is_folder).any(|exclusion| exclusion.pattern.matches(path))
    }

    /// Whether a pattern matches `path`, or a folder on the way to it.
    pub fn covers(&self, path: &[u8], is_folder: bool) -> bool {
        let mut slashes = (0..path.len()).filter(|&at| path[at] == b'/');
        self.matches(path, is_folder) || slashes.any(|slash| self.matches(&path[..slash], true))
    }

    /// As [`Exclusions::matches`], for another way to write the same path from the top.
    pub fn matches_anchored(&self, path: &[u8], is_folder: bool) -> bool {
        self.for_kind(is_folder)
            .any(|exclusion| exclusion.is_anchored && exclusion.pattern.matches(path))
    }

    fn for_kind(&self, is_folder: bool) -> impl Iterator<Item = &Exclusion> {
        self.0.iter().filter(move |exclusion| is_folder || !exclusion.is_for_folders)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_what_it_would_for_rsync() {
        for (pattern, path, is_folder, is_excluded) in [
            ("*.tmp", "a/b/c.tmp", false, true),
            ("cache/", "a/cache", true, true),
            ("cache/", "a/cache", false, false),
            ("b/c", "a/b/c", false, true),
            ("b/c", "a/xb/c", false, false),
            ("/b", "a/b", false, false),
            ("/a/*", "a/b", false, true),
            ("photo[1].jpg", "a/photo[1].jpg", false, true),
        ] {
            let exclusions = Exclusions::new([pattern.as_bytes()]);
            assert_eq!(exclusions.matches(path.as_bytes(), is_folder), is_excluded, "{pattern}");
        }
    }
}
