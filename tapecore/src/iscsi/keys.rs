//! The `key=value` text of login and text requests, and the session parameters that it negotiates.

use super::pdu::{Digests, LOGIN_SEGMENT_BYTES, SEGMENT_BYTES};

/// The most text that one request may have, however many PDUs carry it.
pub const MAX_TEXT_BYTES: usize = 64 << 10;

const NOT_UNDERSTOOD: &str = "NotUnderstood";
const REJECT: &str = "Reject";

/// The value of `iSCSIProtocolLevel` that stands for RFC 7143.
const PROTOCOL_LEVEL: usize = 1;

/// Keys with their values, in the order that they were sent.
#[derive(Default)]
pub struct Keys(pub Vec<(String, String)>);

impl Keys {
    pub fn parse(text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text);
        let pairs = text.split('\0').filter_map(|pair| pair.split_once('='));
        Self(pairs.map(|(key, value)| (key.into(), value.into())).collect())
    }

    pub fn get(&self, wanted: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key == wanted).map(|(_, value)| &**value)
    }

    /// Whether `choice` is among the comma-separated values of `key`.
    pub fn offers(&self, key: &str, choice: &str) -> bool {
        self.get(key).is_some_and(|list| list.split(',').any(|offered| offered == choice))
    }

    pub fn add(&mut self, key: &str, value: impl ToString) {
        self.0.push((key.into(), value.to_string()));
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|(key, value)| format!("{key}={value}\0").into_bytes()).collect()
    }
}

/// Parses a number in decimal, or in hex after `0x`.
pub fn number(text: &str) -> Option<usize> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => usize::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// What the initiator and the target have agreed for a session.
#[derive(Clone, Copy)]
pub struct Parameters {
    pub digests: Digests,
    /// The most data that the initiator takes in one PDU.
    pub segment_bytes: usize,
    /// The most data in one sequence of PDUs, in either direction.
    pub burst_bytes: usize,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            segment_bytes: LOGIN_SEGMENT_BYTES,
            burst_bytes: 256 << 10,
        }
    }
}

impl Parameters {
    /// Applies one of the initiator's keys. Returns our answer, if the key needs one.
    pub fn negotiate(&mut self, key: &str, value: &str) -> Option<String> {
        let length = |max_bytes: usize| {
            number(value).filter(|&bytes| bytes >= 512).map(|bytes| bytes.min(max_bytes))
        };
        let digest = |used: &mut bool| {
            let chosen = value.split(',').find(|name| ["None", "CRC32C"].contains(name))?;
            *used = chosen != "None";
            Some(chosen.to_owned())
        };
        let answer = match key {
            "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType" | "AuthMethod" => {
                return None;
            }
            _ if key.starts_with("CHAP_") => return None,
            "MaxRecvDataSegmentLength" => {
                self.segment_bytes = length(SEGMENT_BYTES).unwrap_or(self.segment_bytes);
                return None;
            }
            "HeaderDigest" => digest(&mut self.digests.header),
            "DataDigest" => digest(&mut self.digests.data),
            "MaxBurstLength" => length(1 << 20).map(|bytes| {
                self.burst_bytes = bytes;
                bytes.to_string()
            }),
            "FirstBurstLength" => length(SEGMENT_BYTES).map(|bytes| bytes.to_string()),
            "ImmediateData" | "DefaultTime2Wait" => Some(value.into()),
            "InitialR2T" | "DataPDUInOrder" | "DataSequenceInOrder" => Some("Yes".into()),
            "IFMarker" | "OFMarker" => Some("No".into()),
            "IFMarkInt" | "OFMarkInt" => None,
            "TaskReporting" => value.split(',').find(|way| *way == "RFC3720").map(str::to_owned),
            "iSCSIProtocolLevel" => number(value)
                .filter(|&level| level <= 31)
                .map(|level| level.min(PROTOCOL_LEVEL).to_string()),
            "MaxConnections" | "MaxOutstandingR2T" => Some("1".into()),
            "ErrorRecoveryLevel" | "DefaultTime2Retain" => Some("0".into()),
            _ => Some(NOT_UNDERSTOOD.into()),
        };
        Some(answer.unwrap_or(REJECT.into()))
    }

    /// As [`Parameters::negotiate`], but after login, when only the initiator's alias and the
    /// length of its PDUs may change.
    pub fn renegotiate(&mut self, key: &str, value: &str) -> Option<String> {
        let mut changed = *self;
        let answer = changed.negotiate(key, value);
        if ["MaxRecvDataSegmentLength", "InitiatorAlias"].contains(&key) {
            *self = changed;
            return answer;
        }
        answer.filter(|answer| answer == NOT_UNDERSTOOD).or(Some(REJECT.into()))
    }
}
