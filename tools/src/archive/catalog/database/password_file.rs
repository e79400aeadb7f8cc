//! PostgreSQL's password file, `~/.pgpass`. Each line is `HOST:PORT:DATABASE:USER:PASSWORD`, where a field may
//! be `*`, and a backslash goes before a colon or a backslash that is part of one.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::input::text_file;
use crate::output::note;

/// The password of the first line that matches. As for `psql`, a file that others can reach is not used.
pub fn look_up(path: &Path, wanted: [&str; 4]) -> Option<Vec<u8>> {
    let shown = path.display();
    if path.metadata().is_ok_and(|found| found.permissions().mode() & 0o077 != 0) {
        note(format_args!("{shown} is not used, since others can reach it; `chmod 600` it"));
        return None;
    }
    let lines =
        text_file::read_lines(path).map_err(|error| note(format_args!("{error:#}"))).ok()?;
    lines.iter().filter(|line| !line.starts_with(b"#")).find_map(|line| {
        let mut fields = fields_of(line).into_iter();
        let mut matches =
            |wanted: &str| fields.next().is_some_and(|it| it == b"*" || it == wanted.as_bytes());
        wanted.into_iter().all(&mut matches).then(|| fields.next())?
    })
}

fn fields_of(line: &[u8]) -> Vec<Vec<u8>> {
    let mut fields = Vec::new();
    let mut field = Vec::new();
    let mut bytes = line.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => fields.push(std::mem::take(&mut field)),
            b'\\' => field.push(bytes.next().unwrap_or(byte)),
            _ => field.push(byte),
        }
    }
    fields.push(field);
    fields
}
