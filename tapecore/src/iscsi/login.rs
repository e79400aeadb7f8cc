//! The login phase, which turns a new connection into a session.
//!
//! A login passes through up to three stages: security, where the initiator authenticates;
//! operational, where parameters are negotiated; and the full feature phase, which is the session
//! itself. Each request names its stage, and may ask to transit to a later one. The target agrees
//! once the initiator has authenticated. A normal session then takes a lease on the drive. A
//! discovery session, which only lists targets, does not.

use std::io::{self, Read};
use std::net::TcpStream;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::chap::Challenge;
use super::keys::{Keys, MAX_TEXT_BYTES, Parameters};
use super::pdu::{self, CONTINUE, Digests, Header, Pdu, field, kind};
use super::session::{COMMAND_WINDOW, Session};
use super::unit::Lease;
use super::{Target, protocol_error};

/// The time allowed for a whole login, so that an unauthenticated peer cannot hold a connection.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_NAME_BYTES: usize = 223;

/// The flag that asks to go to the next stage. Bits 2 and 3 of the flags are the current stage, and
/// bits 0 and 1 the next.
const TRANSIT: u8 = 0x80;
const SECURITY_STAGE: u8 = 0;
const OPERATIONAL_STAGE: u8 = 1;
const FULL_FEATURE_PHASE: u8 = 3;

/// Where the header has the initiator's identifier for the session (ISID).
const INITIATOR_SESSION_ID: Range<usize> = 8..14;
/// Where it has the target's (TSIH), which is zero in a request for a new session.
const SESSION_HANDLE: Range<usize> = 14..16;
/// Where a response has its status class and detail.
const STATUS_OFFSET: usize = 36;

/// Why a login is refused: the status class and detail for the initiator, and words for our log.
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

/// How far the initiator has got with CHAP.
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
    /// Whether we have sent our own MaxRecvDataSegmentLength.
    has_declared_segment_bytes: bool,
    lease: Option<Lease<'a>>,
}

/// Answers login requests until the session starts. A refused login is an error.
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
    let mut reader = DeadlineReader { stream, deadline: Instant::now() + LOGIN_TIMEOUT };
    let mut text = Vec::new();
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
        let outcome = if header.flags() & CONTINUE == 0 {
            login.step(&header, Keys::parse(&std::mem::take(&mut text)), &mut reply)
        } else {
            // More text follows, so the response is empty and stays in the current stage.
            Ok(header.flags() & 0x0c)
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
                let response = response(flags).with_bytes(SESSION_HANDLE.start, &[0, 1]);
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
                let refusal = response(0).with_bytes(STATUS_OFFSET, &status);
                refusal.send(&[], Digests::default(), stream)?;
                return Err(io::Error::other(format!("refused: {words}")));
            }
        }
    }
    unreachable!("the login times out first")
}

impl Login<'_> {
    /// The value of `key` in the first request.
    fn first_value(&self, key: &str) -> Option<&str> {
        self.first_keys.as_ref()?.get(key)
    }

    fn wants_drive(&self) -> bool {
        self.first_value("SessionType") != Some("Discovery")
    }

    /// Answers one request, and returns the flags of the response.
    fn step(&mut self, header: &Header, keys: Keys, reply: &mut Keys) -> Result<u8, Refusal> {
        let stage = header.flags() >> 2 & 0x03;
        let next = header.flags() & 0x03;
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
            if let Some(answer) = self.parameters.negotiate(key, value) {
                reply.add(key, answer);
            }
        }
        if stage == OPERATIONAL_STAGE && !self.has_declared_segment_bytes {
            self.has_declared_segment_bytes = true;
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
            // SCSI names an initiator port by the initiator's name and its session identifier.
            let port = format!("{name},i,0x{}", hex::encode(&header.0[INITIATOR_SESSION_ID]));
            self.lease = Some(self.target.units.lease(port, self.stream).ok_or(IN_USE)?);
        }
        Ok(TRANSIT | stage << 2 | next)
    }

    /// Checks the version, and the names of the initiator and the target.
    fn check_first_request(&self, header: &Header, reply: &mut Keys) -> Result<(), Refusal> {
        let min_version = header.0[3];
        let session_handle = &header.0[SESSION_HANDLE];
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

    /// Takes one step of CHAP: agreeing on the method, sending a challenge, or checking the
    /// response.
    fn authenticate(&mut self, keys: &Keys, reply: &mut Keys) -> Result<(), Refusal> {
        let Some(chap) = &self.target.chap else {
            let method = if keys.offers("AuthMethod", "None") { "None" } else { "Reject" };
            if keys.get("AuthMethod").is_some() {
                reply.add("AuthMethod", method);
            }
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

/// Reads from a stream, and fails once a deadline has passed.
struct DeadlineReader<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Read for DeadlineReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let late = || protocol_error("it took too long to log in");
        let left = self.deadline.checked_duration_since(Instant::now()).ok_or_else(late)?;
        self.stream.set_read_timeout(Some(left))?;
        self.stream
            .read(buffer)
            .map_err(|error| if error.kind() == io::ErrorKind::WouldBlock { late() } else { error })
    }
}
