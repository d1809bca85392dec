//! Creates a volume, writes and reads it, shows a writer being fenced, and deletes it.
//!
//! With `cuttle dev --dir DIR` running: `. DIR/env && cargo run -p cuttle-block --example volume`

use bytes::Bytes;
use cuttle_block::{Access, NewVolume, Volumes};
use cuttle_client::{Client, Config};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let volumes = Volumes::new(Client::connect(&Config::from_env()?).await?);
    let name = format!("example-{}", std::process::id());
    volumes.create(&NewVolume::new(&name, 1 << 30)).await?;
    let first = volumes.attach(&name, &Access::writer("first")).await?;

    // These are all in flight at once, and each is durable when it returns.
    let writes = (0..16).map(|index| first.write(index << 20, Bytes::from(format!("megabyte {index:02}"))));
    futures::future::try_join_all(writes).await?;
    println!("read: {:?}", first.read(7 << 20, 11).await?);
    first.discard(1 << 20, 15 << 20).await?;
    println!("allocated after a discard: {:?}", first.allocated(0, first.size()).await?);

    if let Err(error) = volumes.attach(&name, &Access::writer("second")).await {
        println!("a second writer: {error}");
    }
    let second = volumes.attach(&name, &Access::writer("second").force(true)).await?;
    second.write(0, "mine".into()).await?;
    if let Err(error) = first.write(0, "too late".into()).await {
        println!("the first writer, once forced out: {error}");
    }

    second.detach().await?;
    Ok(volumes.delete(&name).await?)
}
