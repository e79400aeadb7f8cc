//! Command blocks in hex, and what each must answer.

use tapecore::scsi::Sense;
use tapecore::{Completion, Drive, Transfer};

use crate::{brief, hex};

/// Runs lines of `[HOST>] COMMAND [: DATA OUT] => SENSE [RESIDUE] [| DATA IN]`. SENSE is `good`,
/// `conflict` or `key/code/qualifier`. In DATA IN, `..` is any byte and a final `*` is any more.
#[track_caller]
pub fn run(drive: &mut Drive, script: &str) {
    for line in script
        .lines()
        .map(|line| line.split('#').next().unwrap().trim())
        .filter(|line| !line.is_empty())
    {
        let (command, answer) = line.split_once("=>").unwrap_or((line, "good"));
        let (expected, data) =
            answer.split_once('|').map_or((answer, None), |(sense, data)| (sense, Some(data)));
        let (host, command) = command.split_once('>').unwrap_or(("", command));
        let mut received = vec![0; 1 << 20];
        let completion = match command.split_once(':') {
            Some((block, data)) => drive.execute_as(host, &hex(block), Transfer::Out(&hex(data))),
            None => drive.execute_as(host, &hex(command), Transfer::In(&mut received)),
        };
        received.truncate(completion.received);
        let sense = Sense::parse(&completion.sense);
        let mut found = match completion.status {
            Completion::RESERVATION_CONFLICT => "conflict".to_owned(),
            _ => brief(sense),
        };
        if expected.trim().contains(' ') {
            found += &format!(" {}", sense.and_then(|sense| sense.residue).unwrap_or(i32::MIN));
        }
        assert_eq!(found, expected.trim(), "{line}");
        if let Some(pattern) = data.map(|data| data.replace(' ', "")) {
            let digits: String = received.iter().map(|byte| format!("{byte:02x}")).collect();
            let start = pattern.trim_end_matches('*');
            let long_enough =
                digits.len() == start.len() || digits.len() > start.len() && start != pattern;
            let agrees = start
                .chars()
                .zip(digits.chars())
                .all(|(wanted, found)| wanted == '.' || wanted == found);
            assert!(long_enough && agrees, "{line}\nanswered {digits}");
        }
    }
}

/// Text as hex digits.
pub fn ascii(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}
