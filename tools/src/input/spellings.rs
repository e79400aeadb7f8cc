//! The paths that a line of a list may stand for, if it was saved on another system.
//!
//! A caller tries them in order and takes the first that exists, so the exact bytes always win.

use encoding_rs::Encoding;

use super::path_list::bare;

/// The code pages that Windows and the classic Mac OS save text in, the commonest first.
const CODE_PAGES: [&Encoding; 15] = [
    encoding_rs::WINDOWS_1252,
    encoding_rs::MACINTOSH,
    encoding_rs::WINDOWS_1250,
    encoding_rs::WINDOWS_1251,
    encoding_rs::IBM866,
    encoding_rs::WINDOWS_1253,
    encoding_rs::WINDOWS_1254,
    encoding_rs::WINDOWS_1255,
    encoding_rs::WINDOWS_1256,
    encoding_rs::WINDOWS_1257,
    encoding_rs::WINDOWS_874,
    encoding_rs::SHIFT_JIS,
    encoding_rs::GBK,
    encoding_rs::EUC_KR,
    encoding_rs::BIG5,
];

/// The upper half of code page 850, in which a western Windows console writes. It has the accented letters
/// of code page 437 in the same places. encoding_rs has neither.
const CODE_PAGE_850: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜø£Ø×ƒáíóúñÑªº¿®¬½¼¡«»░▒▓│┤ÁÂÀ©╣║╗╝¢¥┐\
    └┴┬├─┼ãÃ╚╔╩╦╠═╬¤ðÐÊËÈıÍÎÏ┘┌█▄¦Ì▀ÓßÔÒõÕµþÞÚÛÙýÝ¯´\u{ad}±‗¾¶§÷¸°¨·¹³²■\u{a0}";

/// `text` itself, and then without quotes, in other encodings, and with slashes for backslashes.
pub fn of(text: &[u8]) -> Vec<Vec<u8>> {
    let mut decodings = vec![text.to_vec(), bare(text).to_vec()];
    if str::from_utf8(text).is_err() {
        let decode = |encoding: &'static Encoding| {
            let decoded =
                encoding.decode_without_bom_handling_and_without_replacement(bare(text))?;
            Some(decoded.into_owned().into_bytes())
        };
        decodings.extend(CODE_PAGES.into_iter().filter_map(decode));
        decodings.push(from_code_page_850(bare(text)).into_bytes());
    }
    // Some code pages have a backslash's byte inside their characters, so this comes after decoding.
    let with_slashes = |text: &Vec<u8>| -> Vec<u8> {
        text.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
    };
    let mut spellings = Vec::new();
    for spelling in decodings.iter().cloned().chain(decodings.iter().map(with_slashes)) {
        if !spelling.is_empty() && !spellings.contains(&spelling) {
            spellings.push(spelling);
        }
    }
    spellings
}

fn from_code_page_850(bytes: &[u8]) -> String {
    let decode = |&byte: &u8| match byte.checked_sub(0x80) {
        Some(index) => CODE_PAGE_850.chars().nth(index.into()),
        None => Some(byte.into()),
    };
    bytes.iter().filter_map(decode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exact_bytes_come_first_and_other_systems_spellings_after() {
        assert_eq!(of(b"a/b"), [b"a/b"]);
        assert_eq!(of(br#" "a\b" "#)[0], br#" "a\b" "#);
        assert_eq!(CODE_PAGE_850.chars().count(), 128);
        for (saved, meant) in [
            (&br#" "a\b" "#[..], "a/b"),
            (b"a\\caf\xe9", "a/café"),
            (b"caf\x8e", "café"),
            (b"caf\x82 \xe1", "café ß"),
            (b"\x95\x5c\\a", "表/a"),
        ] {
            assert!(of(saved).contains(&meant.into()), "{meant}");
        }
    }
}
