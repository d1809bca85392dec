//! What a gateway does with requests that the usual client never sends.

use cuttle_cfsrpc::client::{Connection, Endpoint, Site};
use cuttle_cfsrpc::message::Answer;
use cuttle_cfsrpc::wire::{Operation, Outcome, Request};
use serde_json::{Value, json};

use super::{Lab, PASSWORD, get, paths};
use crate::harness::Dev;

struct Raw {
    connection: Connection,
    token: [u8; 16],
}

impl Raw {
    fn request(&self, id: u32, operation: Operation, arguments: &Value, data_bytes: u32) -> Request {
        let (task, arguments) = (operation.task() as u8, arguments.to_string().into());
        Request { id, task, token: self.token, operation: operation as u32, arguments, data_bytes }
    }

    async fn send(&mut self, id: u32, frame: &[u8]) -> Answer {
        self.connection.write(frame).await.unwrap();
        self.connection.reply(id).await.unwrap().0
    }

    async fn call(&mut self, id: u32, operation: Operation, arguments: Value, data: &[u8]) -> Answer {
        self.send(id, &[&self.request(id, operation, &arguments, data.len() as u32).encode(), data].concat())
            .await
    }

    async fn outcome(&mut self, id: u32, operation: Operation, arguments: Value) -> Outcome {
        self.call(id, operation, arguments, b"").await.result.unwrap()
    }
}

pub async fn run(lab: &Lab, dev: &Dev) {
    let (space, _) = lab.spaces("protocol", Some(100)).await;
    let site = Site::new(&dev.variable("CUTTLE_WEB_URL"), None).unwrap();
    let token = site.login("protocol", PASSWORD).await.unwrap();
    let addresses = format!("{},{}", dev.variable("CUTTLE_DRIVE_ADDR"), dev.variable("CUTTLE_DRIVE_ADDR_1"));
    let endpoint = site.endpoint(Some(&addresses), token).await.unwrap();
    let open = async |gateway| Raw {
        connection: Connection::open(&endpoint, gateway).await.unwrap(),
        token: token.0,
    };
    let folder = |name: &str| json!({ "directoryname": name });

    assert!(Connection::open(&Endpoint::new(&addresses, &"0".repeat(64), token), 0).await.is_err());
    assert_eq!(open(0).await.outcome(1, Operation::Mkdir, folder("/early")).await, Outcome::Sequence);
    let mut forged = Raw { token: [7; 16], ..open(0).await };
    assert_eq!(forged.outcome(1, Operation::Mount, json!({})).await, Outcome::Unauthenticated);
    let version = [9, 2, 1, 1].map(u32::to_le_bytes).concat();
    assert_eq!(open(0).await.send(9, &version).await.result, Some(Outcome::Version));

    let mut first = open(0).await;
    let mounted = first.call(u32::MAX, Operation::Mount, json!({}), b"").await;
    assert_eq!((mounted.chunksize, mounted.file), (Some(4 << 20), Some(vec![])));
    assert_eq!(first.outcome(0, Operation::Mkdir, folder("/once")).await, Outcome::Ok);
    assert_eq!(first.outcome(1, Operation::Rmdir, folder("/once")).await, Outcome::Ok);
    for id in [0, 1, 3, u32::MAX] {
        assert_eq!(first.outcome(id, Operation::Mkdir, folder("/once")).await, Outcome::Sequence);
    }
    assert_eq!(first.outcome(2, Operation::Opendir, folder("/../..")).await, Outcome::Invalid);
    assert_eq!(first.outcome(3, Operation::Mkdir, json!({ "directoryname": 5 })).await, Outcome::Invalid);
    let two_bits = Request { operation: 0x180, ..first.request(4, Operation::Mkdir, &folder("/x"), 0) };
    assert_eq!(first.send(4, &two_bits.encode()).await.result, Some(Outcome::Invalid));
    let over = first.call(5, Operation::Upload, json!({ "filename": "/f" }), &[1; 101]).await;
    assert_eq!(over.result, Some(Outcome::Quota));

    let chunk = |offset: u64| json!({ "filename": "/f", "uploadid": "u", "totalsize": 6, "offset": offset });
    assert_eq!(first.call(6, Operation::Upload, chunk(0), b"abc").await.offset, Some(3));
    assert!(paths(&space).await.is_empty());
    let version = first.call(7, Operation::Watch, json!({}), b"").await.version.unwrap();
    let watch = first.request(8, Operation::Watch, &json!({ "version": version }), 0);
    first.connection.write(&watch.encode()).await.unwrap();
    assert_eq!(first.outcome(9, Operation::Opendir, folder("/")).await, Outcome::Ok);

    let mut second = open(1).await;
    assert_eq!(second.outcome(1, Operation::Mount, json!({})).await, Outcome::Ok);
    let repeated = second.call(2, Operation::Upload, chunk(0), b"xyz").await;
    assert_eq!((repeated.result, repeated.offset), (Some(Outcome::Offset), Some(3)));
    assert_eq!(second.call(3, Operation::Upload, chunk(3), b"def").await.offset, Some(6));
    assert!(first.connection.reply(8).await.unwrap().0.version.unwrap() > version);
    assert_eq!(get(&space, "/f").await.unwrap(), b"abcdef");
    assert_eq!(first.outcome(10, Operation::Open, json!({ "filename": "/f" })).await, Outcome::Ok);
    assert_eq!(first.connection.read(6).await.unwrap(), "abcdef");
    let stale = json!({ "filename": "/f", "etag": "of another version" });
    assert_eq!(first.outcome(11, Operation::Download, stale).await, Outcome::Changed);
    let oversized = first.request(12, Operation::Upload, &chunk(0), u32::MAX).encode();
    assert_eq!(first.send(12, &oversized).await.result, Some(Outcome::TooLarge));
    assert!(first.connection.read(1).await.is_err());

    site.logout(&token).await.unwrap();
    let mut id = 4;
    while second.outcome(id, Operation::Opendir, folder("/")).await != Outcome::Unauthenticated {
        assert!(id < 1000, "a token outlives its logout");
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        id += 1;
    }
}
