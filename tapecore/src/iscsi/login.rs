//! From a new connection to a session: who it is, what it wants, and on what terms.

use std::io::{self, Read};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::chap::Challenge;
use super::keys::{Keys, MAX_TEXT_BYTES, Parameters};
use super::pdu::{self, CONTINUE, Digests, Header, Pdu, field, kind};
use super::session::{COMMAND_WINDOW, Session};
use super::unit::Lease;
use super::{Target, protocol_error};

/// For the whole of a login, so that a stranger cannot keep a connection.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_NAME_BYTES: usize = 223;

/// In the flags, with the current stage in bits 2 and 3 and the next in 0 and 1.
const TRANSIT: u8 = 0x80;
const SECURITY_STAGE: u8 = 0;
const OPERATIONAL_STAGE: u8 = 1;
const FULL_FEATURE_PHASE: u8 = 3;

/// A status class and detail, and the words for our own log.
struct Refusal([u8; 2], &'static str);

const INVALID_LOGIN: Refusal = Refusal([2, 0x00], "its login is not valid");
const NOT_AUTHENTICATED: Refusal = Refusal([2, 0x01], "it did not pass CHAP");
const MUTUAL_CHAP: Refusal = Refusal([2, 0x01], "it wants mutual CHAP, which is not offered");
const NO_SUCH_TARGET: Refusal = Refusal([2, 0x03], "it asked for another target's name");
const UNSUPPORTED_VERSION: Refusal = Refusal([2, 0x05], "it speaks another version of iSCSI");
const MISSING_NAME: Refusal = Refusal([2, 0x07], "it gave no name");
const NO_SUCH_SESSION: Refusal = Refusal([2, 0x0a], "it wants to join a session");
const TARGET_ERROR: Refusal = Refusal([3, 0x00], "no challenge could be made");
const IN_USE: Refusal = Refusal([3, 0x01], "another initiator has the drive");

enum Authentication {
    Required,
    Challenged(Challenge),
    Complete,
}

struct Login<'a> {
    target: &'a Target,
    stream: &'a TcpStream,
    /// The keys of the first request.
    first_keys: Option<Keys>,
    authentication: Authentication,
    parameters: Parameters,
    /// Whether we have said how much we take in a PDU.
    has_declared_segment_bytes: bool,
    lease: Option<Lease<'a>>,
}

pub fn log_in<'a>(target: &'a Target, stream: &'a TcpStream) -> io::Result<Session<'a>> {
    let authentication =
        if target.chap.is_some() { Authentication::Required } else { Authentication::Complete };
    let mut login = Login {
        target,
        stream,
        first_keys: None,
        authentication,
        parameters: Parameters::default(),
        has_declared_segment_bytes: false,
        lease: None,
    };
    let (mut reader, mut text) =
        (DeadlineReader(stream, Instant::now() + LOGIN_TIMEOUT), Vec::new());
    stream.set_write_timeout(Some(LOGIN_TIMEOUT))?;
    for status_number in 0.. {
        let Pdu { header, data } =
            Pdu::receive(&mut reader, pdu::LOGIN_SEGMENT_BYTES, Digests::default())?
                .ok_or_else(|| protocol_error("it left without logging in"))?;
        text.extend(data);
        if header.kind() != kind::LOGIN_REQUEST || text.len() > MAX_TEXT_BYTES {
            return Err(protocol_error("it does not speak iSCSI"));
        }
        let mut reply = Keys::default();
        let outcome = match header.flags() & CONTINUE {
            0 => login.step(&header, Keys::parse(&std::mem::take(&mut text)), &mut reply),
            _ => Ok(header.flags() & 0x0c),
        };
        let command_number = header.get(field::COMMAND_NUMBER);
        let response = |flags| {
            header
                .response(flags)
                .with_bytes(pdu::LUN.start, &header.0[pdu::LUN])
                .with(field::STATUS_NUMBER, status_number)
                .with(field::EXPECTED_COMMAND, command_number)
                .with(field::MAX_COMMAND, command_number.wrapping_add(COMMAND_WINDOW - 1))
        };
        match outcome {
            Ok(flags) if flags & 0x03 == FULL_FEATURE_PHASE => {
                const SESSION_HANDLE: (usize, [u8; 2]) = (14, [0, 1]);
                let response = response(flags).with_bytes(SESSION_HANDLE.0, &SESSION_HANDLE.1);
                response.send(&reply.to_bytes(), Digests::default(), stream)?;
                let initiator = login.first_value("InitiatorName").unwrap_or_default().to_owned();
                let Login { parameters, lease, .. } = login;
                return Ok(Session {
                    initiator,
                    parameters,
                    lease,
                    command_number,
                    status_number: status_number + 1,
                });
            }
            Ok(flags) => response(flags).send(&reply.to_bytes(), Digests::default(), stream)?,
            Err(Refusal(status, words)) => {
                response(0).with_bytes(36, &status).send(&[], Digests::default(), stream)?;
                return Err(io::Error::other(format!("refused: {words}")));
            }
        }
    }
    unreachable!("patience runs out first")
}

impl Login<'_> {
    fn first_value(&self, key: &str) -> Option<&str> {
        self.first_keys.as_ref()?.get(key)
    }

    fn wants_drive(&self) -> bool {
        self.first_value("SessionType") != Some("Discovery")
    }

    /// Answers one request, and returns the flags of the response.
    fn step(&mut self, header: &Header, keys: Keys, reply: &mut Keys) -> Result<u8, Refusal> {
        let (stage, next) = (header.flags() >> 2 & 0x03, header.flags() & 0x03);
        if self.first_keys.is_none() {
            self.first_keys = Some(Keys(keys.0.clone()));
            self.check_first_request(header, reply)?;
        }
        match stage {
            SECURITY_STAGE => self.authenticate(&keys, reply)?,
            OPERATIONAL_STAGE if matches!(self.authentication, Authentication::Complete) => {}
            OPERATIONAL_STAGE => return Err(NOT_AUTHENTICATED),
            _ => return Err(INVALID_LOGIN),
        }
        for (key, value) in &keys.0 {
            self.parameters.negotiate(key, value).inspect(|answer| reply.add(key, answer));
        }
        if stage == OPERATIONAL_STAGE
            && !std::mem::replace(&mut self.has_declared_segment_bytes, true)
        {
            reply.add("MaxRecvDataSegmentLength", pdu::SEGMENT_BYTES);
        }
        if header.flags() & TRANSIT == 0 || !matches!(self.authentication, Authentication::Complete)
        {
            return Ok(stage << 2);
        }
        if next <= stage || ![OPERATIONAL_STAGE, FULL_FEATURE_PHASE].contains(&next) {
            return Err(INVALID_LOGIN);
        }
        if next == FULL_FEATURE_PHASE && self.wants_drive() {
            let name = self.first_value("InitiatorName").unwrap_or_default();
            // SCSI's name for the initiator's port: its own name, and its number for the session.
            let port = format!("{name},i,0x{}", hex::encode(&header.0[8..14]));
            self.lease = Some(self.target.unit.lease(port, self.stream).ok_or(IN_USE)?);
        }
        Ok(TRANSIT | stage << 2 | next)
    }

    fn check_first_request(&self, header: &Header, reply: &mut Keys) -> Result<(), Refusal> {
        let (min_version, session_handle) = (header.0[3], &header.0[14..16]);
        let ours = |name: &str| name.eq_ignore_ascii_case(&self.target.name);
        match self.first_value("InitiatorName") {
            _ if min_version != 0 => Err(UNSUPPORTED_VERSION),
            _ if session_handle != [0, 0] => Err(NO_SUCH_SESSION),
            None | Some("") => Err(MISSING_NAME),
            Some(name) if name.len() > MAX_NAME_BYTES => Err(INVALID_LOGIN),
            _ if !self.wants_drive() => Ok(()),
            _ if !self.first_value("TargetName").is_some_and(ours) => Err(NO_SUCH_TARGET),
            _ => {
                reply.add("TargetPortalGroupTag", 1);
                Ok(())
            }
        }
    }

    fn authenticate(&mut self, keys: &Keys, reply: &mut Keys) -> Result<(), Refusal> {
        let Some(chap) = &self.target.chap else {
            let method = if keys.offers("AuthMethod", "None") { "None" } else { "Reject" };
            keys.get("AuthMethod").inspect(|_| reply.add("AuthMethod", method));
            return Ok(());
        };
        match &self.authentication {
            Authentication::Required if keys.offers("AuthMethod", "CHAP") => {
                reply.add("AuthMethod", "CHAP")
            }
            Authentication::Required if keys.offers("CHAP_A", Challenge::MD5) => {
                self.authentication =
                    Authentication::Challenged(Challenge::issue(reply).map_err(|_| TARGET_ERROR)?);
            }
            Authentication::Challenged(_) if keys.get("CHAP_C").is_some() => {
                return Err(MUTUAL_CHAP);
            }
            Authentication::Challenged(challenge) if challenge.accepts_response(chap, keys) => {
                self.authentication = Authentication::Complete
            }
            Authentication::Complete => {}
            _ => return Err(NOT_AUTHENTICATED),
        }
        Ok(())
    }
}

/// A stream that must have said everything by a deadline.
struct DeadlineReader<'a>(&'a TcpStream, Instant);

impl Read for DeadlineReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let late = || protocol_error("it took too long to log in");
        let left = self.1.checked_duration_since(Instant::now()).ok_or_else(late)?;
        self.0.set_read_timeout(Some(left))?;
        self.0
            .read(buffer)
            .map_err(|error| if error.kind() == io::ErrorKind::WouldBlock { late() } else { error })
    }
}
