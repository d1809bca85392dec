//! Data outside the index: that it is whole while in use, and gone afterwards.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use cuttle_buckets::{BucketError, Condition, Description, Object, Options, PART_BYTES_MIN, Part, UploadId};
use cuttle_client::Objects;
use futures::TryStreamExt;

use super::{Door, Lab, assert_fails, digest, everything, small, stored, until};
use crate::harness::pattern;

async fn sweep_until(door: &Door, objects: &Objects, kind: &str, count: usize) {
    until(&format!("{count} of {kind} are left"), async || {
        door.engine.sweep().await.unwrap();
        stored(objects, kind).await.len() == count
    })
    .await;
}

pub async fn an_object_appears_whole_or_not_at_all(lab: &Lab) {
    let mut options = Options::default();
    // One buffer of a chunk's size, so that most pieces are small.
    (options.chunk_bytes, options.memory) = (200_000, 200_000);
    let ([a, b], data) = (&lab.doors("whole", None, options).await, Bytes::from(pattern(1_000_001)));
    let objects = &lab.namespace(a).await;
    a.put("key", "old").await.unwrap();
    for (declared, condition) in [(2_000_000, Condition::Always), (1_000_001, Condition::Absent)] {
        let mut writer = a.engine.put(a.at("key"), Some(declared)).await.unwrap();
        writer.write(data.clone()).await.unwrap();
        let commit = writer.commit(Description::default(), digest(&data), condition);
        assert_fails!(commit, BucketError::WrongLength { .. } | BucketError::ConditionFailed);
    }
    until("the refused data is deleted", async || stored(objects, "data.").await.is_empty()).await;

    let mut writer = a.engine.put(a.at("key"), None).await.unwrap();
    for piece in data.chunks(70_001) {
        writer.write(data.slice_ref(piece)).await.unwrap();
    }
    assert_eq!(b.get("key").await.unwrap(), b"old");
    writer.commit(Description::default(), digest(&data), Condition::Always).await.unwrap();
    for range in [0..1_000_001, 199_999..200_001, 123..777_777, 1_000_000..1_000_001, 5..5] {
        let read =
            b.engine.get(b.at("key"), None).await.unwrap().stream(range.start as u64..range.end as u64);
        assert!(read.try_collect::<Vec<_>>().await.unwrap().concat() == data[range]);
    }

    // A chunk that is missing is an error, and not zeroes.
    objects.delete(stored(objects, "data.").await.remove(0)).await.unwrap();
    assert_fails!(b.get("key"), BucketError::Interrupted);
}

pub async fn a_reader_outlives_its_object_and_its_bucket(lab: &Lab) {
    let mut options = small();
    options.read_grace = Duration::from_secs(3);
    let ([a, b], data) = (&lab.doors("reader", None, options).await, pattern(20_000));
    a.engine.sweep().await.unwrap();
    let objects = &lab.namespace(a).await;
    a.put("read", &data).await.unwrap();
    a.put("unread", &data[..1000]).await.unwrap();
    let mut stream = b.engine.get(b.at("read"), None).await.unwrap().stream(0..20_000);
    let first = stream.try_next().await.unwrap().unwrap();
    a.put("read", "new").await.unwrap();
    assert_eq!(b.get("read").await.unwrap(), b"new");
    assert!(a.delete("read").await.unwrap() && a.delete("unread").await.unwrap());
    a.remove().await.unwrap();

    // The object that was deleted later is gone, so only the reader has kept the other.
    sweep_until(a, objects, "data.", 20).await;
    a.engine.sweep().await.unwrap();
    assert_eq!([first.to_vec(), stream.try_collect::<Vec<_>>().await.unwrap().concat()].concat(), data);
    sweep_until(a, objects, "", 0).await;
}

pub async fn what_a_dead_or_stalled_gateway_wrote_is_collected(lab: &Lab) {
    let ([a, _], data) = (&lab.doors("leftovers", None, small()).await, Bytes::from(pattern(10_000)));
    let objects = &lab.namespace(a).await;
    a.put("live", &data).await.unwrap();
    let mut slow = a.engine.put(a.at("slow"), None).await.unwrap();
    slow.write(data.slice(..5001)).await.unwrap();
    until("the slow put has written", async || stored(objects, "data.").await.len() == 15).await;

    let mut hasty = small();
    hasty.write_grace = Duration::ZERO;
    let (sent, written) = (data.clone(), objects.clone());
    lab.crash_after(a, hasty.clone(), async move |door| {
        let mut writer = door.engine.put(door.at("live"), None).await.unwrap();
        writer.write(sent).await.unwrap();
        assert!(stored(&written, "data.").await.len() > 15);
        std::mem::forget(writer);
    })
    .await;
    let stalled = Door { engine: super::engine(&lab.clients[1], hasty), ..a.clone() };
    let mut writer = stalled.engine.put(stalled.at("stalled"), None).await.unwrap();
    writer.write(data.clone()).await.unwrap();
    sweep_until(a, objects, "data.", 15).await;

    assert_fails!(
        writer.commit(Description::default(), digest(&data), Condition::Always),
        BucketError::Interrupted
    );
    slow.write(data.slice(5001..)).await.unwrap();
    slow.commit(Description::default(), digest(&data), Condition::Always).await.unwrap();
    sweep_until(a, objects, "data.", 20).await;
    assert_eq!(a.list(everything()).await, ["live", "slow"]);
    assert!(a.get("live").await.unwrap() == data && a.get("slow").await.unwrap() == data);
}

pub async fn put_part(
    door: &Door,
    key: &str,
    id: UploadId,
    number: u32,
    data: &[u8],
) -> Result<Part, BucketError> {
    let mut writer = door.engine.put_part(door.at(key), id, number, Some(data.len() as u64)).await?;
    writer.write(Bytes::copy_from_slice(data)).await?;
    writer.commit(digest(data)).await
}

async fn complete(door: &Door, id: UploadId, parts: &[&Part]) -> Result<Object, BucketError> {
    let named: Vec<_> = parts.iter().map(|part| (part.number, part.digest.etag.clone())).collect();
    let sum = |_: &_, _: &_| Ok::<_, Infallible>(digest(b"of parts"));
    Ok(door.engine.complete_upload(door.at("key"), id, &named, Condition::Always, sum).await?.unwrap())
}

pub async fn an_upload_goes_on_at_any_gateway_and_leaves_nothing(lab: &Lab) {
    let mut options = small();
    (options.chunk_bytes, options.read_grace) = (1 << 20, Duration::ZERO);
    let ([a, b], large) = (&lab.doors("parts", None, options).await, pattern(PART_BYTES_MIN as usize));
    let objects = &lab.namespace(a).await;
    let begin = async || a.engine.create_upload(a.at("key"), Description::default(), None).await.unwrap();
    let (id, aborted) = (begin().await, begin().await);
    let replaced = put_part(a, "key", id, 2, b"replaced").await.unwrap();
    let (first, unused, last) = tokio::try_join!(
        put_part(b, "key", id, 2, &large),
        put_part(a, "key", id, 3, b"unused"),
        put_part(b, "key", id, 10_000, b"last"),
    )
    .unwrap();
    put_part(b, "key", aborted, 1, b"aborted").await.unwrap();
    assert_eq!(a.usage().await, (0, PART_BYTES_MIN + 17));
    // The parts move to another shard.
    futures::future::join_all((0..40).map(async |number| a.put(&format!("a{number}"), "").await.unwrap()))
        .await;

    let (_, parts, has_more) = b.engine.list_parts(b.at("key"), id, 2, 1).await.unwrap();
    assert_eq!((parts, has_more), (vec![unused.clone()], true));
    let uploads = b.engine.list_uploads(b.caller(), &b.name, everything(), None).await.unwrap().items;
    assert_eq!(uploads.iter().map(|upload| upload.id).collect::<Vec<_>>(), [id, aborted]);
    assert_fails!(complete(a, id, &[&last, &first]), BucketError::InvalidPartOrder);
    assert_fails!(complete(a, id, &[&replaced, &last]), BucketError::InvalidPart { number: 2 });
    assert_fails!(complete(a, id, &[&first, &unused, &last]), BucketError::PartTooSmall { number: 3 });

    let mut late = b.engine.put_part(b.at("key"), id, 10_000, None).await.unwrap();
    late.write("too late".into()).await.unwrap();
    let chosen = [&first, &last];
    let (one, two) = tokio::try_join!(complete(a, id, &chosen), complete(b, id, &chosen)).unwrap();
    assert_eq!((one.size, one.parts, &one), (PART_BYTES_MIN + 4, 2, &two));
    assert_fails!(late.commit(digest(b"too late")), BucketError::NoUpload);
    assert_fails!(a.engine.abort_upload(a.at("key"), id), BucketError::NoUpload);
    b.engine.abort_upload(b.at("key"), aborted).await.unwrap();
    sweep_until(a, objects, "data.", 6).await;
    assert!(b.get("key").await.unwrap() == [&large[..], b"last"].concat());
    assert_eq!(a.usage().await, (41, PART_BYTES_MIN + 4));

    let reader = a.engine.get(a.at("key"), None).await.unwrap();
    assert_eq!(reader.part_range(2).await.unwrap(), (PART_BYTES_MIN..PART_BYTES_MIN + 4, Some(last)));
    let copy = a.engine.copy(reader, a.at("copy"), Description::default(), Condition::Always).await.unwrap();
    assert_eq!((copy.size, copy.parts, copy.digest.etag.len()), (one.size, 0, 32));
    assert!(a.delete("key").await.unwrap());
    sweep_until(a, objects, "data.", 6).await;
    assert!(b.get("copy").await.unwrap() == [&large[..], b"last"].concat());
}
