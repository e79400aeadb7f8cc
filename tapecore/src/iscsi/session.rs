//! A session's full feature phase, in which the initiator sends SCSI commands.
//!
//! Two threads serve a session. The reader takes PDUs from the connection, answers pings at once,
//! and queues the other requests. The worker runs those in order, so pings are answered even while
//! the tape moves.
//!
//! Requests are numbered. Each response tells the initiator which number is expected next and the
//! highest that it may send, which bounds the queue. For a write, the worker asks for the data with
//! Ready To Transfer (R2T) PDUs, and the reader hands it the Data-Out PDUs that come back.

use std::io::{self, BufReader};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use zeroize::Zeroize;

use super::backend::Executed;
use super::keys::{Keys, MAX_TEXT_BYTES, Parameters};
use super::pdu::{self, CONTINUE, Digests, FINAL, Header, NO_TAG, Pdu, field, kind};
use super::unit::{self, Lease};
use super::{Target, protocol_error};
use crate::device::{Completion, Transfer};
use crate::scsi::opcode;

/// How many commands an initiator may have waiting.
pub const COMMAND_WINDOW: u32 = 16;

/// Twice the longest record, since one command can move many records of a fixed length.
const MAX_TRANSFER_BYTES: usize = 32 << 20;

/// How long to wait for data that we have asked for, or for the initiator to take a response.
const IO_TIMEOUT: Duration = Duration::from_secs(60);

/// Flags of a SCSI Command PDU.
const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
/// Flags of a SCSI Response PDU.
const UNDERFLOW: u8 = 0x02;
const OVERFLOW: u8 = 0x04;

/// The result of a login.
pub struct Session<'a> {
    pub initiator: String,
    pub parameters: Parameters,
    /// None in a discovery session.
    pub lease: Option<Lease<'a>>,
    pub command_number: u32,
    pub status_number: u32,
}

/// RFC 7143 calls these StatSN, ExpCmdSN and, less one, MaxCmdSN.
struct SequenceNumbers {
    status: u32,
    expected_command: u32,
    /// The first command number that is beyond the window.
    command_limit: u32,
}

struct Connection<'a> {
    stream: &'a TcpStream,
    /// Behind a lock because a text request can change them.
    parameters: Mutex<Parameters>,
    digests: Digests,
    numbers: Mutex<SequenceNumbers>,
    /// Whether data has been asked for, and has not all come.
    awaits_data_out: AtomicBool,
}

/// Serves a session until the initiator logs out or the connection ends.
pub fn serve(
    target: &Target,
    stream: &TcpStream,
    session: Session<'_>,
    log: &dyn Fn(&str),
) -> io::Result<()> {
    let Session { parameters, lease, command_number, status_number, .. } = session;
    stream.set_read_timeout(lease.is_none().then_some(IO_TIMEOUT))?;
    stream.set_write_timeout(Some(IO_TIMEOUT))?;
    let numbers = SequenceNumbers {
        status: status_number,
        expected_command: command_number,
        command_limit: command_number.wrapping_add(COMMAND_WINDOW),
    };
    let connection = Connection {
        stream,
        parameters: parameters.into(),
        digests: parameters.digests,
        numbers: numbers.into(),
        awaits_data_out: false.into(),
    };
    let (task_sender, tasks) = sync_channel(2 * COMMAND_WINDOW as usize);
    let (data_sender, data) = sync_channel(4);
    let (worked, read) = thread::scope(|scope| {
        let reader = scope.spawn(|| connection.read(task_sender, data_sender));
        let worked =
            Worker { target, connection: &connection, lease: lease.as_ref(), data, log }.run(tasks);
        _ = stream.shutdown(Shutdown::Both);
        (worked, reader.join().expect("the reader does not panic"))
    });
    lease.map_or(Ok(()), Lease::end).and(read).and(worked)
}

impl Connection<'_> {
    /// The reader thread. It sends Data-Out PDUs to `data`, and other requests to `tasks`.
    fn read(&self, tasks: SyncSender<Pdu>, data: SyncSender<Pdu>) -> io::Result<()> {
        let mut stream = BufReader::new(self.stream);
        while let Some(pdu) = Pdu::receive(&mut stream, pdu::SEGMENT_BYTES, self.digests)? {
            let header = pdu.header;
            if header.kind() == kind::DATA_OUT {
                let more_follows = header.flags() & FINAL == 0;
                let was_awaited = self.awaits_data_out.fetch_and(more_follows, Ordering::SeqCst);
                if !was_awaited {
                    return Err(protocol_error("data came that was not asked for"));
                }
                drop(data.send(pdu));
            } else if !self.accept_in_sequence(&header) {
                continue;
            } else if header.kind() == kind::NOP_OUT {
                self.answer_ping(&pdu)?;
            } else {
                tasks.try_send(pdu).map_err(|_| protocol_error("too many commands are waiting"))?;
            }
        }
        Ok(())
    }

    /// Whether a request is to be run, in which case its number is used up. A request that is
    /// repeated or out of order is ignored, so that no write is done twice.
    fn accept_in_sequence(&self, header: &Header) -> bool {
        let mut numbers = self.numbers.lock();
        let number = header.get(field::COMMAND_NUMBER);
        let due = number == numbers.expected_command && number != numbers.command_limit;
        if due && !header.is_immediate() {
            numbers.expected_command = number.wrapping_add(1);
        }
        due || header.is_immediate()
    }

    fn answer_ping(&self, Pdu { header, data }: &Pdu) -> io::Result<()> {
        if header.get(field::TASK_TAG) == NO_TAG {
            return Ok(());
        }
        let echo = &data[..data.len().min(self.parameters.lock().segment_bytes)];
        self.finish(header, header.response(FINAL).with(field::TRANSFER_TAG, NO_TAG), echo)
    }

    /// Sends the final response to a request, which opens the window for one more.
    fn finish(&self, request: &Header, response: Header, data: &[u8]) -> io::Result<()> {
        let mut numbers = self.numbers.lock();
        if !request.is_immediate() {
            numbers.command_limit = numbers.command_limit.wrapping_add(1);
        }
        let sent = self.send_with(&numbers, response, data);
        numbers.status = numbers.status.wrapping_add(1);
        sent
    }

    fn send(&self, header: Header, data: &[u8]) -> io::Result<()> {
        self.send_with(&self.numbers.lock(), header, data)
    }

    fn send_with(&self, numbers: &SequenceNumbers, header: Header, data: &[u8]) -> io::Result<()> {
        header
            .with(
                field::STATUS_NUMBER,
                if header.kind() == kind::DATA_IN { 0 } else { numbers.status },
            )
            .with(field::EXPECTED_COMMAND, numbers.expected_command)
            .with(field::MAX_COMMAND, numbers.command_limit.wrapping_sub(1))
            .send(data, self.digests, self.stream)
    }
}

/// The thread that runs a session's requests in order.
struct Worker<'a> {
    target: &'a Target,
    connection: &'a Connection<'a>,
    lease: Option<&'a Lease<'a>>,
    log: &'a dyn Fn(&str),
    data: Receiver<Pdu>,
}

impl Worker<'_> {
    fn run(self, tasks: Receiver<Pdu>) -> io::Result<()> {
        const NOT_SUPPORTED: u8 = 0x05;
        let mut unfinished_text = Vec::new();
        for Pdu { header, data } in tasks {
            let response = header.response(FINAL);
            let (response, data) = match (header.kind(), self.lease) {
                (kind::COMMAND, Some(lease)) => self.command(lease, &header, data)?,
                (kind::TASK_REQUEST, Some(lease)) => {
                    (response.with_bytes(2, &[manage_tasks(lease, &header)?]), Vec::new())
                }
                (kind::TEXT_REQUEST, _) => {
                    unfinished_text.extend(data);
                    self.answer_text(&header, &mut unfinished_text)?
                }
                (kind::LOGOUT_REQUEST, lease) => {
                    lease.map_or(Ok(()), Lease::flush)?;
                    return self.connection.finish(&header, response, &[]);
                }
                _ => {
                    let reject = header.answer(kind::REJECT, FINAL).with(field::TASK_TAG, NO_TAG);
                    (reject.with_bytes(2, &[NOT_SUPPORTED]), header.0.to_vec())
                }
            };
            self.connection.finish(&header, response, &data)?;
        }
        Ok(())
    }

    /// Answers a text request once all of `text` has come. Until the initiator says that it has no
    /// more to negotiate, the response invites another request.
    fn answer_text(&self, header: &Header, text: &mut Vec<u8>) -> io::Result<(Header, Vec<u8>)> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(protocol_error("a text request is too long"));
        }
        let invitation = header.response(0).with(field::TRANSFER_TAG, 0);
        if header.flags() & CONTINUE != 0 {
            return Ok((invitation, Vec::new()));
        }
        let mut reply = Keys::default();
        for (key, value) in Keys::parse(&std::mem::take(text)).0 {
            if key == "SendTargets" {
                self.list_targets(&value, &mut reply)?;
            } else if let Some(answer) = self.connection.parameters.lock().renegotiate(&key, &value)
            {
                reply.add(&key, answer);
            }
        }
        let reply = reply.to_bytes();
        if reply.len() > self.connection.parameters.lock().segment_bytes {
            return Err(protocol_error("the answer to a text request does not fit in a PDU"));
        }
        let last = header.response(FINAL).with(field::TRANSFER_TAG, NO_TAG);
        Ok((if header.flags() & FINAL == 0 { invitation } else { last }, reply))
    }

    fn list_targets(&self, wanted: &str, reply: &mut Keys) -> io::Result<()> {
        if ["All", "", &self.target.name].contains(&wanted) {
            reply.add("TargetName", &self.target.name);
            reply.add("TargetAddress", format_args!("{},1", self.connection.stream.local_addr()?));
        }
        Ok(())
    }

    /// Moves a command's data and runs it, and returns its response. The drive sees nothing of a
    /// write until all of it has come.
    fn command(
        &self,
        lease: &Lease<'_>,
        header: &Header,
        mut data: Vec<u8>,
    ) -> io::Result<(Header, Vec<u8>)> {
        let expected = header.get(field::EXPECTED_LENGTH) as usize;
        let execute = |data: Transfer<'_>| {
            lease.execute(&header.0[pdu::LUN], &header.0[32..], data, self.log)
        };
        // `moved` counts the bytes of the data phase, and `data_pdus` its Data-In or R2T PDUs.
        let (executed, moved, data_pdus) = match header.flags() & (READS | WRITES) {
            _ if data.len() > expected => {
                return Err(protocol_error("a command has more data than it says"));
            }
            0 => (execute(Transfer::None)?, 0, 0),
            READS if expected <= MAX_TRANSFER_BYTES => {
                data = vec![0; expected];
                let executed = execute(Transfer::In(&mut data))?;
                data.truncate(executed.completion.received);
                (executed, data.len(), self.send_data_in(header, &data)?)
            }
            WRITES if expected <= MAX_TRANSFER_BYTES => {
                let data_pdus = self.receive_data_out(header, &mut data, expected)?;
                assert_eq!(data.len(), expected, "the drive must be given the whole of a write");
                let executed = execute(Transfer::Out(&data));
                if header.0[32] == opcode::SECURITY_PROTOCOL_OUT {
                    data.zeroize();
                }
                (executed?, expected, data_pdus)
            }
            _ => (unit::too_long(), 0, 0),
        };
        let Executed { completion: Completion { status, sense, .. }, wanted_bytes } = executed;
        let (residual_flag, residual) = residual(expected, moved, wanted_bytes);
        let response = header
            .response(FINAL | residual_flag)
            .with_bytes(3, &[status])
            .with(field::DATA_NUMBER, data_pdus)
            .with(field::RESIDUAL, residual);
        let length = (sense.len() as u16).to_be_bytes();
        Ok((response, if sense.is_empty() { sense } else { [&length[..], &sense].concat() }))
    }

    /// Sends a read's data to the initiator. Returns the number of Data-In PDUs.
    fn send_data_in(&self, command: &Header, data: &[u8]) -> io::Result<u32> {
        let parameters = *self.connection.parameters.lock();
        let mut offset = 0;
        let mut count = 0;
        for burst in data.chunks(parameters.burst_bytes) {
            let end = offset + burst.len();
            for segment in burst.chunks(parameters.segment_bytes) {
                let header = command
                    .answer(kind::DATA_IN, if offset + segment.len() == end { FINAL } else { 0 })
                    .with(field::TRANSFER_TAG, NO_TAG)
                    .with(field::DATA_NUMBER, count)
                    .with(field::OFFSET, offset as u32);
                self.connection.send(header, segment)?;
                offset += segment.len();
                count += 1;
            }
        }
        Ok(count)
    }

    /// Asks for the rest of a write's data, a burst at a time, until `data` has `expected` bytes.
    /// Returns the number of R2T PDUs.
    fn receive_data_out(
        &self,
        command: &Header,
        data: &mut Vec<u8>,
        expected: usize,
    ) -> io::Result<u32> {
        let mut count = 0;
        while data.len() < expected {
            let end = expected.min(data.len() + self.connection.parameters.lock().burst_bytes);
            let request = command
                .answer(kind::READY_TO_TRANSFER, FINAL)
                .with_bytes(pdu::LUN.start, &command.0[pdu::LUN])
                .with(field::TRANSFER_TAG, count)
                .with(field::DATA_NUMBER, count)
                .with(field::OFFSET, data.len() as u32)
                .with(field::DESIRED_LENGTH, (end - data.len()) as u32);
            self.connection.awaits_data_out.store(true, Ordering::SeqCst);
            self.connection.send(request, &[])?;
            while data.len() < end {
                let Pdu { header, data: segment } = self
                    .data
                    .recv_timeout(IO_TIMEOUT)
                    .map_err(|_| protocol_error("a write was left unfinished"))?;
                let has_same = |tag: usize| header.get(tag) == request.get(tag);
                let in_turn = has_same(field::TASK_TAG)
                    && has_same(field::TRANSFER_TAG)
                    && header.get(field::OFFSET) as usize == data.len();
                data.extend(segment);
                if !in_turn
                    || data.len() > end
                    || (data.len() == end) != (header.flags() & FINAL != 0)
                {
                    return Err(protocol_error("other data came than was asked for"));
                }
            }
            count += 1;
        }
        Ok(count)
    }
}

/// The flag and count by which a response says that the command had more data than the initiator
/// expected, or less.
fn residual(expected: usize, moved: usize, wanted: Option<usize>) -> (u8, u32) {
    let wanted = wanted.unwrap_or(moved);
    let used = wanted.min(moved);
    if wanted > expected {
        (OVERFLOW, u32::try_from(wanted - expected).unwrap_or(u32::MAX))
    } else if used < expected {
        (UNDERFLOW, (expected - used) as u32)
    } else {
        (0, 0)
    }
}

/// Runs a task management function, and returns its response code. It runs only after every earlier
/// command has finished, so there is never a task to abort.
fn manage_tasks(lease: &Lease<'_>, request: &Header) -> io::Result<u8> {
    const ABORT_TASK: u8 = 1;
    const ABORT_TASK_SET: u8 = 2;
    const CLEAR_TASK_SET: u8 = 4;
    const RESET_UNIT: u8 = 5;
    const RESET_TARGET: u8 = 6;
    const COMPLETE: u8 = 0;
    const NO_SUCH_TASK: u8 = 1;
    const NOT_SUPPORTED: u8 = 5;
    match request.flags() & !FINAL {
        ABORT_TASK => Ok(NO_SUCH_TASK),
        ABORT_TASK_SET | CLEAR_TASK_SET => Ok(COMPLETE),
        RESET_UNIT => lease.reset(Some(&request.0[pdu::LUN])).map(|()| COMPLETE),
        RESET_TARGET => lease.reset(None).map(|()| COMPLETE),
        _ => Ok(NOT_SUPPORTED),
    }
}
