//! Just enough of an initiator. It numbers PDUs and checks those of the gateway, and leaves the rest to tests.

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::timeout;

use super::{PATIENCE, TARGET, outcome, quiesce};
use crate::wire::text::Pairs;
use crate::wire::{Digests, Field, NO_TAG, Pdu, flag, opcode};

const ISID: u64 = 0x8000_0000_0001;
/// The flags of a login that stays in the security stage, and of those that end it from either stage.
pub const STAY: u8 = 0x00;
pub const FINISH_SECURITY: u8 = 0x83;
pub const FINISH: u8 = 0x87;

/// One connection.
pub struct Wire {
    stream: DuplexStream,
    input: BytesMut,
    pub digests: Digests,
    pub exp_stat_sn: u32,
    /// Of its logins.
    pub tsih: u16,
    pub cid: u16,
}

/// One session.
pub struct Initiator {
    pub wires: Vec<Wire>,
    /// The connection that the methods below use.
    pub on: usize,
    pub lun: u64,
    pub cmd_sn: u32,
    pub negotiated: Pairs,
    name: String,
    tag: u32,
}

impl Wire {
    pub fn new(stream: DuplexStream) -> Self {
        Self { stream, input: BytesMut::new(), digests: Digests::default(), exp_stat_sn: 0, tsih: 0, cid: 0 }
    }

    pub fn encode(&self, pdu: Pdu) -> BytesMut {
        let mut bytes = BytesMut::new();
        pdu.with(Field::EXP_STAT_SN, self.exp_stat_sn).encode(self.digests, &mut bytes);
        bytes
    }

    /// A closed connection shows when it is read.
    pub async fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.ok();
    }

    pub async fn send(&mut self, pdu: Pdu) {
        self.send_bytes(&self.encode(pdu)).await;
    }

    /// Flips a bit of the digest of its data.
    pub async fn send_damaged(&mut self, pdu: Pdu) {
        let mut bytes = self.encode(pdu);
        *bytes.last_mut().unwrap() ^= 1;
        self.send_bytes(&bytes).await;
    }

    /// The next PDU, or nothing once the gateway has closed the connection. It is not acknowledged.
    pub async fn next(&mut self) -> Option<Pdu> {
        loop {
            if let Some(received) = Pdu::decode(&mut self.input, self.digests, usize::MAX).unwrap() {
                assert!(received.is_intact);
                return Some(received.pdu);
            }
            let read = timeout(PATIENCE, self.stream.read_buf(&mut self.input)).await;
            if read.expect("the gateway is silent").unwrap() == 0 {
                return None;
            }
        }
    }

    /// The next PDU, which must have this opcode and, if it is numbered, the next StatSN.
    pub async fn expect(&mut self, expected: u8) -> Pdu {
        let pdu = self.take().await;
        assert_eq!(pdu.opcode(), expected, "{pdu:?}");
        pdu
    }

    pub async fn assert_quiet(&mut self) {
        quiesce().await;
        let pending = futures::FutureExt::now_or_never(self.next());
        assert!(pending.is_none(), "{pending:?}");
    }

    pub async fn hang_up(&mut self) {
        self.stream.shutdown().await.unwrap();
        while self.next().await.is_some() {}
    }

    /// One step of a login, with keys apart by spaces. Returns the answers, or the status of a refusal.
    pub async fn log_in(&mut self, flags: u8, keys: &str) -> Result<Pairs, u16> {
        let request = Pdu::new(opcode::LOGIN | 0x40, flags).with_lun(ISID << 16 | u64::from(self.tsih));
        let request =
            request.with(Field::TRANSFER_TAG, u32::from(self.cid) << 16).with(Field::CMD_SN, u32::MAX - 3);
        self.send(request.with_data(keys.replace(' ', "\0") + "\0")).await;
        let response = self.next().await.unwrap();
        match (response.get(Field::DATA_SN) >> 16) as u16 {
            0 => self.exp_stat_sn = response.get(Field::STAT_SN) + 1,
            status => return Err(status),
        }
        self.tsih = response.lun() as u16;
        Ok(Pairs::parse(&response.data).unwrap())
    }

    async fn take(&mut self) -> Pdu {
        let pdu = self.next().await.expect("the gateway closed the connection");
        let is_numbered = match pdu.opcode() {
            opcode::DATA_IN => pdu.has(flag::STATUS),
            opcode::NOP_IN => pdu.tag() != NO_TAG,
            other => other != opcode::R2T,
        };
        if is_numbered {
            assert_eq!(pdu.get(Field::STAT_SN), self.exp_stat_sn, "{pdu:?}");
            self.exp_stat_sn += 1;
        }
        pdu
    }
}

impl Initiator {
    /// Its CmdSN starts just short of wrapping around.
    pub fn new(wire: Wire, name: &str) -> Self {
        Self {
            wires: vec![wire],
            on: 0,
            lun: 0,
            cmd_sn: u32::MAX - 3,
            negotiated: Pairs::default(),
            name: name.into(),
            tag: 0,
        }
    }

    pub async fn log_in(mut wire: Wire, name: &str, keys: &str) -> Self {
        let negotiated =
            wire.log_in(FINISH, &format!("InitiatorName={name} TargetName={TARGET} {keys}")).await.unwrap();
        wire.digests = Digests {
            header: keys.contains("HeaderDigest=CRC32C"),
            data: keys.contains("DataDigest=CRC32C"),
        };
        Self { negotiated, ..Self::new(wire, name) }
    }

    /// Adds a connection, and turns to it.
    pub async fn join(&mut self, mut wire: Wire, cid: u16) -> Result<(), u16> {
        (wire.tsih, wire.cid) = (self.wires[0].tsih, cid);
        wire.log_in(FINISH, &format!("InitiatorName={} TargetName={TARGET}", self.name)).await?;
        self.on = self.wires.len();
        self.wires.push(wire);
        Ok(())
    }

    pub fn wire(&mut self) -> &mut Wire {
        &mut self.wires[self.on]
    }

    /// A request with a new tag. Unless its opcode says that it is immediate, it uses up a CmdSN.
    pub fn request(&mut self, opcode: u8, flags: u8) -> Pdu {
        self.tag += 1;
        let request = Pdu::new(opcode, flags).with_lun(self.lun << 48).with(Field::TASK_TAG, self.tag);
        let request = request.with(Field::CMD_SN, self.cmd_sn).with(Field::TRANSFER_TAG, NO_TAG);
        self.cmd_sn = self.cmd_sn.wrapping_add((!request.is_immediate()).into());
        request
    }

    pub fn command(&mut self, flags: u8, cdb: &[u8], length: usize) -> Pdu {
        let mut command = self.request(opcode::COMMAND, flags).with(Field::EXPECTED_LENGTH, length as u32);
        command.header[32..32 + cdb.len()].copy_from_slice(cdb);
        command
    }

    /// A WRITE that brings none of its data.
    pub fn write_command(&mut self, first: u32, blocks: u16) -> Pdu {
        self.command(flag::FINAL | flag::WRITE, &cdb(0x2a, first, blocks), usize::from(blocks) * 512)
    }

    pub fn read_command(&mut self, first: u32, blocks: u16) -> Pdu {
        self.command(flag::FINAL | flag::READ, &cdb(0x28, first, blocks), usize::from(blocks) * 512)
    }

    /// Sends a WRITE of one block, with its data, and does not wait.
    pub async fn start_write(&mut self, first: u32, data: Bytes) -> Pdu {
        let command = self.write_command(first, 1).with_data(data);
        self.wire().send(command.clone()).await;
        command
    }

    /// Sends task management about a command, and does not wait.
    pub async fn start_managing(&mut self, function: u8, about: &Pdu, exp_data_sn: u32) {
        let request =
            self.request(opcode::MANAGE | 0x40, flag::FINAL | function).with(Field::DATA_SN, exp_data_sn);
        let request = request
            .with(Field::REFERENCED_TAG, about.tag())
            .with(Field::REF_CMD_SN, about.get(Field::CMD_SN));
        self.wire().send(request).await;
    }

    pub async fn manage(&mut self, function: u8, about: &Pdu, exp_data_sn: u32) -> u8 {
        self.start_managing(function, about, exp_data_sn).await;
        self.wire().expect(opcode::MANAGE_RESPONSE).await.header[2]
    }

    pub async fn log_out(&mut self, reason: u8, cid: u16) -> u8 {
        let request = self.request(opcode::LOGOUT | 0x40, flag::FINAL | reason);
        self.wire().send(request.with(Field::TRANSFER_TAG, u32::from(cid) << 16)).await;
        self.wire().expect(opcode::LOGOUT_RESPONSE).await.header[2]
    }

    /// Answers R2Ts from `data`, and pings, until a status comes. Returns that, and what was read.
    pub async fn finish(&mut self, data: &Bytes) -> (Pdu, Vec<u8>) {
        let (wire, mut read) = (self.wire(), Vec::new());
        loop {
            let pdu = wire.take().await;
            match pdu.opcode() {
                opcode::R2T => {
                    for piece in data_outs(&pdu, data) {
                        wire.send(piece).await;
                    }
                }
                opcode::NOP_IN => wire.send(pong(&pdu)).await,
                opcode::DATA_IN => {
                    read.extend(&pdu.data);
                    if pdu.has(flag::STATUS) {
                        return (pdu.with_data(Bytes::new()), read);
                    }
                }
                opcode::RESPONSE => return (pdu, read),
                _ => panic!("{pdu:?}"),
            }
        }
    }

    /// The outcome of the next command to end.
    pub async fn outcome(&mut self) -> u32 {
        outcome(&self.finish(&Bytes::new()).await.0)
    }

    /// Runs a command that sends `data`, or else may read. Returns its outcome, and what it read.
    pub async fn run(&mut self, cdb: &[u8], data: &[u8]) -> (u32, Vec<u8>) {
        let command = match data.len() {
            0 => self.command(flag::FINAL | flag::READ, cdb, 1 << 25),
            length => self.command(flag::FINAL | flag::WRITE, cdb, length),
        };
        self.wire().send(command).await;
        let (response, read) = self.finish(&Bytes::copy_from_slice(data)).await;
        (outcome(&response), read)
    }

    pub async fn test_ready(&mut self) -> u32 {
        self.run(&[0], &[]).await.0
    }

    pub async fn write(&mut self, first: u32, data: &[u8]) -> u32 {
        self.run(&cdb(0x2a, first, (data.len() / 512) as u16), data).await.0
    }

    pub async fn read(&mut self, first: u32, blocks: u16) -> Vec<u8> {
        let (outcome, data) = self.run(&cdb(0x28, first, blocks), &[]).await;
        assert_eq!(outcome, 0, "{outcome:08x}");
        data
    }
}

pub fn cdb(opcode: u8, first: u32, blocks: u16) -> Vec<u8> {
    [&[opcode, 0], &first.to_be_bytes()[..], &[0], &blocks.to_be_bytes()].concat()
}

pub fn pong(ping: &Pdu) -> Pdu {
    ping.reply(opcode::NOP_OUT | 0x40, flag::FINAL).with(Field::TRANSFER_TAG, ping.get(Field::TRANSFER_TAG))
}

/// What an R2T asks for, a block at a time.
pub fn data_outs(r2t: &Pdu, data: &Bytes) -> Vec<Pdu> {
    let (start, end) = (r2t.get(Field::OFFSET), r2t.get(Field::OFFSET) + r2t.get(Field::DESIRED_LENGTH));
    let piece = |(offset, data_sn): (u32, u32)| {
        r2t.reply(opcode::DATA_OUT, if offset + 512 >= end { flag::FINAL } else { 0 })
            .with(Field::TRANSFER_TAG, r2t.get(Field::TRANSFER_TAG))
            .with(Field::DATA_SN, data_sn)
            .with(Field::OFFSET, offset)
            .with_data(data.slice(offset as usize..end.min(offset + 512) as usize))
    };
    (start..end).step_by(512).zip(0..).map(piece).collect()
}
