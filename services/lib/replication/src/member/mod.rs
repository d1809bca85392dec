//! What a copy of a PG does for its primary: it logs appends, and answers calls.
//!
//! Invariant: a copy obeys only the primary of the epoch that it has adopted, and answers only once
//! everything that it has submitted is durable.

mod gather;
mod inspect;
mod shards;
mod update;

use cuttle_proto::v1::{self, call, envelope};
use cuttle_store::Device;
use gather::Gather;
pub use gather::Gathers;
use prost::Message;

use crate::error::Result;
use crate::layout::{self, tagged, version};
use crate::node::{Address, Deferred, Lane, Node};
use crate::replica::Replica;

pub fn lane(call: &call::Body) -> Lane {
    match call {
        call::Body::Survey(_) | call::Body::Export(_) | call::Body::Import(_) | call::Body::Mend(_) => {
            Lane::Recovery
        }
        call::Body::Fetch(fetch) if fetch.background => Lane::Recovery,
        _ => Lane::Data,
    }
}

pub fn append<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    from: Address,
    append: v1::Append,
) -> Result<()> {
    if replica.is_coded() {
        return shards::append(node, replica, from, append);
    }
    let Ok(entry) = v1::Entry::decode(append.entry.clone()) else { return Ok(()) };
    let named = version(entry.version);
    if append.epoch != replica.info.adopted
        || named.epoch != replica.adopted()
        || !(replica.info.complete || replica.enlisted)
    {
        return Ok(());
    }
    if version(append.predecessor) == replica.head
        && replica.head.sequence.checked_add(1) == Some(named.sequence)
    {
        // A newcomer skips the objects that it has yet to be sent.
        let applies = layout::holds(replica.id, &entry.object)
            && tagged(node.store.stat(&entry.object)?.as_ref()) == version(entry.prior);
        if !applies && !entry.object.is_empty() && replica.info.complete {
            tracing::error!(pg = %replica.id, entry = %named, "an object is not what the log says; rebuilding this copy");
            return update::distrust(node, replica, None).map(drop);
        }
        if !replica.append(node, &entry, append.entry, applies.then_some(&append.steps))? {
            return Ok(());
        }
    } else if named.sequence > replica.head.sequence || !replica.continues(&mut node.store, named)? {
        return Ok(()); // After a gap, the primary sends everything again.
    }
    node.defer(Deferred::Ack(from, v1::Ack { pg: append.pg, epoch: append.epoch, sequence: named.sequence }));
    Ok(())
}

/// Answers the primary of the PG's epoch in this OSD's map.
pub fn call<D: Device>(
    node: &mut Node<D>,
    replica: &mut Replica,
    from: Address,
    call: v1::Call,
) -> Result<()> {
    use call::Body;

    let Some(body) = call.body else { return Ok(()) };
    let lane = lane(&body);
    let mut answer = v1::Answer { pg: call.pg, epoch: call.epoch, id: call.id, ..v1::Answer::default() };
    let adopts = matches!(body, Body::Query(_)) && call.epoch > replica.info.adopted;
    if (call.epoch != replica.info.adopted && !adopts) || node.gathers.has(&answer) {
        return Ok(());
    }
    // A late repeat of one of these would undo what came after it.
    let ordered = matches!(
        body,
        Body::Salvage(_)
            | Body::Distrust(_)
            | Body::Enlist(_)
            | Body::Import(_)
            | Body::Complete(_)
            | Body::Settle(_)
            | Body::Stage(_)
            | Body::Clear(_)
    );
    if let Some(last) = replica.last_call.as_ref().filter(|last| ordered && last.id >= call.id) {
        node.defer(Deferred::Answer(from, lane, last.clone()));
        return Ok(());
    }
    let digest = matches!(&body, Body::Export(export) if export.digest);
    let is_prompt = matches!(body, Body::Fetch(_));
    answer.full = !replica.settle(node, version(call.committed))? && !is_prompt && !adopts;
    let done = match body {
        _ if answer.full => false,
        Body::Query(query) => {
            if adopts {
                update::adopt(node, replica)?;
            }
            inspect::state(node, replica, query, &mut answer)?
        }
        Body::Tail(after) => inspect::tail(node, replica, after.into(), &mut answer)?,
        Body::Describe(_) => {
            answer.enlist = Some(replica.describe(&mut node.store)?);
            true
        }
        Body::Changes(changes) => inspect::changes(node, replica, &changes, &mut answer)?,
        Body::Survey(survey) => inspect::survey(node, replica, survey, &mut answer)?,
        Body::Versions(names) => inspect::versions(node, replica, names, &mut answer)?,
        Body::Export(export) => inspect::export(node, replica, export, &mut answer)?,
        Body::Extend(extend) => update::extend(node, replica, extend, &mut answer)?,
        Body::Salvage(_) => update::salvage(node, replica)?,
        Body::Distrust(object) => update::distrust(node, replica, Some((object, call.id)))?,
        Body::Enlist(state) => update::enlist(node, replica, from, state)?,
        Body::Import(import) => update::import(node, replica, import, &mut answer)?,
        Body::Complete(_) => update::set_info(node, replica, |info| info.complete = true)?,
        Body::Mend(patch) => update::mend(node, replica, patch)?,
        Body::Scrubbed(marks) => update::set_info(node, replica, |info| info.scrubbed = Some(marks))?,
        Body::Fetch(fetch) => shards::fetch(node, replica, &fetch, &mut answer)?,
        Body::Settle(through) => shards::settle(node, replica, through.into())?,
        Body::Recall(named) => shards::recall(replica, named.into(), &mut answer),
        Body::Stage(append) => shards::stage(node, replica, append, &mut answer.full)?,
        Body::Clear(_) => shards::clear(node, replica, &mut answer)?,
    };
    answer.refused = !done;
    if ordered {
        replica.last_call = Some(Box::new(answer.clone()));
    }
    if let Some(gather) =
        node.gathers.start(&mut node.store, Gather { to: from, lane, answer, digest, is_prompt })?
    {
        gathered(node, gather);
    }
    Ok(())
}

pub fn gathered<D: Device>(node: &mut Node<D>, gather: Gather) {
    if gather.is_prompt {
        node.send_to(gather.to, gather.lane, envelope::Body::Answer(gather.answer));
    } else {
        node.defer(Deferred::Answer(gather.to, gather.lane, Box::new(gather.answer)));
    }
}
