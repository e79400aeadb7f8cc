//! Which events are logged, as `TAPEFS_LOG`, `-v` and `--log-file` choose.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

/// The crates whose events can be logged. A library's events could hold anything, even file data.
const CRATES: [&str; 4] = ["tapefs", "tapefs_fs", "tapefs_index", "tapecore"];

/// The value of `TAPEFS_LOG`: a level, `target=level` pairs, or both, with commas between.
#[derive(Debug, Default)]
pub struct LogFilter {
    /// The level of every target that no pair names.
    pub level: Option<LevelFilter>,
    /// Each target is a crate or one of its modules.
    pairs: Vec<(String, LevelFilter)>,
}

impl LogFilter {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut filter = Self::default();
        for item in text.split(',').filter(|item| !item.trim().is_empty()) {
            match item.split_once('=') {
                Some((target, level)) => {
                    filter.pairs.push((parse_target(target)?, parse_level(level)?))
                }
                None => filter.level = Some(parse_level(item)?),
            }
        }
        Ok(filter)
    }

    /// Whether it names no level at all, not even `off`.
    pub fn is_empty(&self) -> bool {
        self.level.is_none() && self.pairs.is_empty()
    }

    pub fn targets(self) -> Targets {
        let level = self.level.unwrap_or(LevelFilter::OFF);
        Targets::new().with_targets(CRATES.map(|name| (name, level))).with_targets(self.pairs)
    }
}

/// The level that `-v` chooses when it is given `count` times.
pub fn verbosity(count: u8) -> Option<LevelFilter> {
    match count {
        0 => None,
        1 => Some(LevelFilter::INFO),
        2 => Some(LevelFilter::DEBUG),
        _ => Some(LevelFilter::TRACE),
    }
}

fn parse_level(text: &str) -> Result<LevelFilter, String> {
    let text = text.trim();
    match text.to_ascii_lowercase().as_str() {
        "off" => Ok(LevelFilter::OFF),
        "error" => Ok(LevelFilter::ERROR),
        "warn" => Ok(LevelFilter::WARN),
        "info" => Ok(LevelFilter::INFO),
        "debug" => Ok(LevelFilter::DEBUG),
        "trace" => Ok(LevelFilter::TRACE),
        _ => Err(format!(
            "{text:?} is not a level; give off, error, warn, info, debug or trace, or pairs such \
             as tapecore=trace,tapefs_fs=debug"
        )),
    }
}

fn parse_target(text: &str) -> Result<String, String> {
    let text = text.trim();
    let target = text.replace('-', "_");
    let crate_name = target.split("::").next().unwrap_or_default();
    if !CRATES.contains(&crate_name) {
        return Err(format!("{text:?} is not a part of tapefs; give one of {}", CRATES.join(", ")));
    }
    Ok(target)
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    fn logs(filter: &str, target: &str, level: Level) -> bool {
        LogFilter::parse(filter).unwrap().targets().would_enable(target, &level)
    }

    #[test]
    fn a_level_applies_to_our_crates_and_to_no_library() {
        assert!(logs(" Debug ", "tapefs_index::volume", Level::DEBUG));
        assert!(!logs("debug", "tapefs_index::volume", Level::TRACE));
        assert!(!logs("trace", "fuser::request", Level::ERROR));
        assert!(!logs("", "tapefs", Level::ERROR));
    }

    #[test]
    fn a_pair_overrides_the_level_for_its_target_alone() {
        assert!(logs("tapecore=trace,info", "tapecore::client", Level::TRACE));
        assert!(!logs("tapecore=trace,info", "tapefs_fs", Level::DEBUG));
        assert!(!logs("trace,tapefs-fs=off", "tapefs_fs::state", Level::INFO));
        assert!(!logs("tapefs=trace", "tapefs_fs", Level::INFO));
    }

    #[test]
    fn a_bad_value_is_refused_with_the_cause() {
        for (text, cause) in [
            ("loud", "\"loud\" is not a level"),
            ("tapecore=", "\"\" is not a level"),
            ("fuser=trace", "\"fuser\" is not a part of tapefs"),
        ] {
            assert!(LogFilter::parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
