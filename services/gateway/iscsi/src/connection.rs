//! Moves one connection's bytes: through its login, and then to and from its session.
//!
//! Invariant: whatever a connection sends, or fails to, harms only its own session. It is not read while
//! its answers pile up, and it is closed when it stalls or breaks the framing.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, interval_at, timeout};

use crate::gateway::Gateway;
use crate::login::parameters::{LOGIN_SEGMENT_BYTES, SEGMENT_BYTES_MAX};
use crate::login::{Login, Refusal, Step};
use crate::session::{Connection, ConnectionId, Outgoing, Session};
use crate::wire::{Digests, FrameError, Pdu};

const READ_BYTES: usize = 128 << 10;
/// Answers are gathered into one write until it has this much.
const WRITE_BYTES: usize = 256 << 10;
/// With this many PDUs waiting to be sent, no more are taken.
const BACKLOG_MAX: usize = 256;

#[derive(Debug, thiserror::Error)]
enum End {
    #[error("the initiator closed it")]
    Closed,
    #[error("the initiator stalled")]
    Stalled,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A connection's place in its session, which hears of it when this is dropped.
struct Member {
    session: Arc<Session>,
    id: ConnectionId,
    outbox: mpsc::UnboundedReceiver<Outgoing>,
}

/// Serves a connection until it ends.
pub async fn serve(
    gateway: Arc<Gateway>,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    address: SocketAddr,
) {
    let (mut login, mut input) = (Login::new(gateway.id, address.ip()), BytesMut::new());
    let admitted = {
        let turn = gateway.begin_login();
        let attempt =
            timeout(gateway.timeouts.login, log_in(&gateway, &mut stream, &mut input, &mut login, address));
        let outcome = turn.run_until_cancelled(attempt).await;
        turn.cancel();
        outcome.and_then(Result::ok).unwrap_or(Err(End::Stalled))
    };
    let initiator = login.caller.as_ref().map(|caller| caller.initiator.as_str());
    let (target, account) = (login.target.as_ref().map(|name| name.as_str()), login.claimed.as_deref());
    let mut member = match admitted {
        Ok(member) => member,
        // Probes of the port end this way.
        Err(End::Closed | End::Io(_)) => return,
        Err(cause) => return tracing::warn!(%address, initiator, target, account, "refused a login: {cause}"),
    };
    if target.is_some() {
        tracing::info!(%address, initiator, target, account, "logged in");
    }
    match member.exchange(&gateway, stream, input, login.connection.digests).await {
        Ok(()) | Err(End::Closed) => {}
        Err(cause) => tracing::warn!(%address, initiator, target, "lost a connection: {cause}"),
    }
}

async fn log_in(
    gateway: &Arc<Gateway>,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    input: &mut BytesMut,
    login: &mut Login,
    address: SocketAddr,
) -> Result<Member, End> {
    loop {
        let Some(received) = Pdu::decode(input, Digests::default(), LOGIN_SEGMENT_BYTES)? else {
            input.reserve(LOGIN_SEGMENT_BYTES);
            if stream.read_buf(input).await? == 0 {
                return Err(End::Closed);
            }
            continue;
        };
        let request = &received.pdu;
        let step = async {
            match login.step(request, &gateway.catalog())? {
                Step::Continue(response) => Ok((response, None)),
                Step::Admit(response) => {
                    let (sender, outbox) = mpsc::unbounded_channel();
                    let connection = Connection::new(request.cid(), address, login.connection, sender);
                    let (session, id, response) = gateway.admit(login, request, connection, response).await?;
                    Ok((response, Some(Ok(Member { session, id, outbox }))))
                }
            }
        };
        let (response, ending) =
            step.await.unwrap_or_else(|refusal| (login.refuse(request, &refusal), Some(Err(refusal))));
        let mut output = BytesMut::new();
        response.encode(Digests::default(), &mut output);
        let sent = stream.write_all(&output).await;
        // A refusal is logged even if the initiator has not stayed to hear it.
        let member = ending.transpose()?;
        sent?;
        if let Some(member) = member {
            return Ok(member);
        }
    }
}

impl Member {
    /// Returns `Ok` once the session has let the connection go, and its last words are sent.
    async fn exchange(
        &mut self,
        gateway: &Gateway,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        mut input: BytesMut,
        digests: Digests,
    ) -> Result<(), End> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut output, mut is_open, mut silent_ticks) = (BytesMut::new(), true, 0);
        let mut ticks = interval_at(Instant::now() + gateway.timeouts.silence, gateway.timeouts.silence / 2);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while is_open || !output.is_empty() {
            while self.outbox.len() < BACKLOG_MAX
                && let Some(received) = Pdu::decode(&mut input, digests, SEGMENT_BYTES_MAX)?
            {
                self.session.receive(self.id, received);
            }
            let is_backlogged = self.outbox.len() >= BACKLOG_MAX;
            if input.capacity() - input.len() < READ_BYTES / 4 {
                input.reserve(READ_BYTES);
            }
            tokio::select! {
                biased;
                next = self.outbox.recv(), if is_open && output.len() < WRITE_BYTES => match next {
                    Some((pdu, _room)) => pdu.encode(digests, &mut output),
                    None => is_open = false,
                },
                written = writer.write_buf(&mut output), if !output.is_empty() => {
                    if written? == 0 {
                        return Err(End::Closed);
                    } else if is_backlogged {
                        silent_ticks = 0;
                    }
                }
                read = reader.read_buf(&mut input), if !is_backlogged => {
                    if read? == 0 {
                        return Err(End::Closed);
                    }
                    silent_ticks = 0;
                }
                _ = ticks.tick() => {
                    silent_ticks += 1;
                    match silent_ticks {
                        2 => self.session.nudge(self.id),
                        4 => return Err(End::Stalled),
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.session.lose(self.id);
    }
}
