//! The `{}` that stands for the mount point, and the other programs that have a `{}` of their own.
//!
//! Replacing the `{}` of `find -exec rm -r {} ;` turns "remove what was found" into "remove the
//! volume". So the command is searched for such uses first. Any argument may be a script, as for
//! `sh -c` or `ssh`, so each is also split as a shell would and searched in turn. That is a guess,
//! and is only ever used to refuse.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

const PLACEHOLDER: &str = "{}";

/// Replaces each `{}` in `word` with `directory`.
pub fn substitute(word: &OsStr, directory: &Path) -> OsString {
    let mut rest = word.as_bytes();
    let mut result = Vec::new();
    while let Some(at) = rest.windows(2).position(|pair| pair == PLACEHOLDER.as_bytes()) {
        result.extend([&rest[..at], directory.as_os_str().as_bytes()].concat());
        rest = &rest[at + 2..];
    }
    OsString::from_vec([&result, rest].concat())
}

/// The program, such as `find`, for which one of the command's `{}` is meant. None if all of them
/// stand for the mount point.
pub fn competing_program(command: &[OsString]) -> Option<&'static str> {
    let words: Vec<_> = command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    search(&words)
}

fn search(words: &[String]) -> Option<&'static str> {
    let in_this_command = (0..words.len()).find_map(|at| competing_program_at(words, at));
    in_this_command.or_else(|| {
        let scripts = words.iter().filter(|word| word.contains(PLACEHOLDER));
        let commands = scripts.flat_map(|script| {
            // A word that splits into only itself is not a script. That ends the recursion.
            split_script(script).into_iter().filter(|command| command[..] != [script.clone()])
        });
        commands.into_iter().find_map(|command| search(&command))
    })
}

/// The program that the word at index `at` stands for, if that program would take a later `{}` as
/// its own.
fn competing_program_at(words: &[String], at: usize) -> Option<&'static str> {
    let before = &words[..at];
    let following = &words[at + 1..];
    let is_program = before.iter().all(|word| may_precede_program(word));
    let has_placeholder = |words: &[String]| words.iter().any(|word| word.contains(PLACEHOLDER));
    let has_option =
        |options: &[&str]| following.iter().any(|word| options.contains(&word.as_str()));
    let (program, claimed) = match file_name(&words[at]) {
        "-exec" | "-execdir" | "-ok" | "-okdir" => {
            // The end may be in a variable, or be quoted in some way that is not known here.
            let is_find = before.iter().any(|word| file_name(word).ends_with("find"));
            let end = end_of_exec(following).or(is_find.then_some(following.len()))?;
            ("find", &following[..end])
        }
        "xargs" if xargs_replaces_placeholder(following) => ("xargs", following),
        "parallel" if is_program && !has_option(&["-I"]) => {
            let inputs = following.iter().position(|word| word.starts_with(":::"));
            ("parallel", &following[..inputs.unwrap_or(following.len())])
        }
        "fd" | "fdfind" if is_program => {
            let starts_command =
                |word: &String| ["-x", "-X", "--exec", "--exec-batch"].contains(&word.as_str());
            ("fd", &following[following.iter().position(starts_command)?..])
        }
        _ => return None,
    };
    has_placeholder(claimed).then_some(program)
}

fn file_name(word: &str) -> &str {
    word.rsplit('/').next().unwrap_or_default()
}

/// Whether a word can come before the name of the program that a command runs: a keyword of the
/// shell, an assignment, or a program that runs another, with its options.
fn may_precede_program(word: &str) -> bool {
    const PREFIXES: &str =
        "! { if then else elif while until do exec command time env sudo nice ionice nohup timeout";
    PREFIXES.split(' ').any(|prefix| prefix == file_name(word))
        || word.contains('=')
        || word.starts_with(|first: char| first == '-' || first.is_ascii_digit())
}

/// Where the command of an `-exec` ends. A `+` ends it only straight after `{}`.
fn end_of_exec(words: &[String]) -> Option<usize> {
    (1..words.len())
        .find(|&at| words[at] == ";" || words[at] == "+" && words[at - 1] == PLACEHOLDER)
}

/// Whether the options at the start of `words` make `{}` xargs's replacement string.
fn xargs_replaces_placeholder(words: &[String]) -> bool {
    const SHORT_WITH_VALUE: &str = "adEILnPsJ";
    const LONG_WITH_VALUE: [&str; 5] =
        ["--arg-file", "--delimiter", "--max-args", "--max-procs", "--max-chars"];
    let mut words = words.iter().map(String::as_str);
    while let Some(option) = words.next().filter(|word| word.starts_with('-') && *word != "--") {
        if option.starts_with("--") {
            let (name, value) = option.split_once('=').unwrap_or((option, PLACEHOLDER));
            if name.len() > 2 && "--replace".starts_with(name) {
                return value.contains(PLACEHOLDER);
            }
            if LONG_WITH_VALUE.contains(&option) {
                words.next();
            }
            continue;
        }
        let Some(at) =
            option.find(|letter| SHORT_WITH_VALUE.contains(letter) || "iel".contains(letter))
        else {
            continue;
        };
        let (letter, attached) = option[at..].split_at(1);
        let value = match letter {
            _ if !attached.is_empty() => attached,
            "i" => PLACEHOLDER,
            "e" | "l" => continue,
            _ => words.next().unwrap_or_default(),
        };
        if "IiJ".contains(letter) {
            return value.contains(PLACEHOLDER);
        }
    }
    false
}

/// A script's simple commands, each as its words without their quotes. A quote that is never
/// closed runs to the end. Commas and brackets separate words too, as in a list in Python.
fn split_script(script: &str) -> Vec<Vec<String>> {
    let mut commands = vec![Vec::new()];
    // The commands that a parenthesis has interrupted, as in `find $(...) -exec`.
    let mut interrupted = Vec::new();
    let mut word = String::new();
    let mut quote = None;
    let mut characters = script.chars().chain([' ']).peekable();
    while let Some(character) = characters.next() {
        match (character, quote) {
            (_, Some(open)) if character == open => quote = None,
            ('\\', None) => word.extend(characters.next().filter(|&next| next != '\n')),
            ('\\', Some('"')) => {
                word.push(characters.next_if(|next| "\"\\$`".contains(*next)).unwrap_or('\\'))
            }
            (_, Some(_)) if characters.peek().is_some() => word.push(character),
            ('\'' | '"', None) => quote = Some(character),
            (
                ' ' | '\t' | '\n' | ';' | '&' | '|' | '(' | ')' | '`' | '<' | '>' | ',' | '[' | ']',
                _,
            ) => {
                let command = commands.last_mut().expect("there is always a current command");
                command.extend(Some(std::mem::take(&mut word)).filter(|word| !word.is_empty()));
                match character {
                    ' ' | '\t' | '`' | ',' | '[' | ']' => {}
                    // In `2>&1` and `&>`, the `&` ends nothing.
                    '<' | '>' => _ = characters.next_if_eq(&'&'),
                    '&' if characters.peek() == Some(&'>') => {}
                    '(' => interrupted.push(std::mem::take(command)),
                    ')' => commands.push(interrupted.pop().unwrap_or_default()),
                    _ => commands.push(Vec::new()),
                }
            }
            _ => word.push(character),
        }
    }
    commands.append(&mut interrupted);
    commands
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges a command line as it is typed, and inside one shell and two.
    fn user(line: &str) -> Option<&'static str> {
        let in_shell = |script: &str| ["sh", "-c", script].map(str::to_owned);
        let found = search(&in_shell(line));
        assert_eq!(
            search(&in_shell(&format!("sh -c '{}'", line.replace('\'', r"'\''")))),
            found,
            "{line}"
        );
        if let [command] = &split_script(line)[..] {
            assert_eq!(search(command), found, "{line}");
        }
        found
    }

    #[test]
    fn a_placeholder_of_another_program_is_found() {
        for (line, program) in [
            (r"find {} -mtime +30 -exec rm -rf {} \;", "find"),
            (r#"find "$TAPEFS_MOUNT" -execdir rm -r '{}' +"#, "find"),
            (r"cd x && /usr/bin/find . -ok mv {} {}.old ';'", "find"),
            (r#"find . -exec sh -c 'rm -r "{}"' \;"#, "find"),
            (r"find . -exec echo $(date) {} \;", "find"),
            ("old=\"$(find . \\\n -exec ls -d {} +)\"", "find"),
            (r"find . -exec rm -rf {} >/dev/null 2>&1 \;", "find"),
            (r"$search -exec rm -rf {} &>log \;>other", "find"),
            ("find . -exec rm -rf {} $end", "find"),
            (r#"python3 -c 'run(["find","x","-exec","rm","{}",";"])'"#, "find"),
            ("ls | LC_ALL=C nice -n 5 parallel rm {}", "parallel"),
            ("ls | xargs -I{} rm -r {}", "xargs"),
            ("ls|xargs -n 1 -P4 -0rI '{}' rm -r {}", "xargs"),
            ("xargs -a list -i rm -r {}", "xargs"),
            ("xargs --max-procs 2 --replace rm {}", "xargs"),
            ("parallel rm -r {} ::: a b", "parallel"),
            ("fd --changed-before 30d -x rm -r {}", "fd"),
        ] {
            assert_eq!(user(line), Some(program), "{line}");
        }
    }

    #[test]
    fn a_placeholder_for_the_mount_point_is_left_to_be_replaced() {
        for line in [
            "rsync -a --link-dest={}/latest /home/ {}/new/",
            "find {} -mtime +30 -delete",
            r"find {} -name x -exec echo found \; -fprint {}/list",
            "find {} -print0 | xargs -0 rm",
            "ls | xargs cp -i -t {}",
            "ls | xargs -I% cp % {}/",
            "xargs -a {}/list --replace=% echo %",
            "go test -exec {}/runner",
            "parallel gzip ::: {}/a {}/b",
            "fd pattern {} -x wc",
            "rsync -a --exclude parallel src/parallel {}/",
            "rsync -a /dev/fd -x {}/",
            "cp \"it's\" {}/it\\'s 'unclosed {}",
        ] {
            assert_eq!(user(line), None, "{line}");
        }
    }
}
