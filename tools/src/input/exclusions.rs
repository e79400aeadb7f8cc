//! Patterns that leave files out, written as for rsync's `--exclude`.

use super::pattern::Pattern;

struct Exclusion {
    pattern: Pattern,
    is_for_folders: bool,
}

/// A pattern matches the end of a path, or the whole of it if it starts with a slash. One that ends in a
/// slash matches only folders.
#[derive(Default)]
pub struct Exclusions(Vec<Exclusion>);

impl Exclusions {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut exclusions = Vec::new();
        // One that has no name in it, as from a variable that is not set, would match everything.
        let has_name =
            |text: &&[u8]| text.split(|&byte| byte == b'/').any(|it| !matches!(it, b"" | b"."));
        for text in patterns.into_iter().filter(has_name) {
            // Braces mean nothing to rsync.
            let escape =
                |&byte: &u8| if b"{}".contains(&byte) { vec![b'\\', byte] } else { vec![byte] };
            let glob: Vec<u8> = text.iter().flat_map(escape).collect();
            let is_for_folders = glob.ends_with(b"/");
            let is_anchored = glob.starts_with(b"/") || glob.starts_with(b"./");
            let matches_any_end = !is_anchored && glob[..glob.len() - 1].contains(&b'/');
            let at_any_depth = matches_any_end.then(|| [b"**/", &glob[..]].concat());
            for glob in [glob].into_iter().chain(at_any_depth) {
                exclusions.push(Exclusion { pattern: Pattern::new(glob), is_for_folders });
            }
        }
        Self(exclusions)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, path: &[u8], is_folder: bool) -> bool {
        self.0.iter().any(|it| (is_folder || !it.is_for_folders) && it.pattern.matches(path))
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
            ("", "a", true, false),
            ("/", "a", true, false),
            ("{a,b}", "a", false, false),
            ("{a,b}*", "{a,b}c", false, true),
            ("/b", "a/b", false, false),
            ("/a/*", "a/b", false, true),
            ("photo[1].jpg", "a/photo[1].jpg", false, true),
        ] {
            let exclusions = Exclusions::new([pattern.as_bytes()]);
            assert_eq!(exclusions.matches(path.as_bytes(), is_folder), is_excluded, "{pattern}");
        }
    }
}
