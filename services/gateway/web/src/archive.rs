//! Writes a zip as a stream: uncompressed, with UTF-8 names, and Zip64 wherever a size or count needs it.
//!
//! Invariant: memory holds the latest piece and one record an entry, never a file. The caller takes what is
//! written after each step, and stops at [`Archive::is_full`].

use std::io::{self, Write};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::Mutex;
use time::OffsetDateTime;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, DateTime, ZipWriter};

/// A zip ends with a directory of all its entries, which waits in memory. About 100,000 usual names fit.
const DIRECTORY_BYTES_MAX: usize = 48 << 20;
/// What an entry takes there besides two copies of its name.
const ENTRY_BYTES: usize = 360;

pub struct Archive {
    writer: ZipWriter<StreamWriter<Pending>>,
    pending: Pending,
    directory_bytes: usize,
}

#[derive(Clone, Default)]
struct Pending(Arc<Mutex<Vec<u8>>>);

impl Archive {
    pub fn new() -> Self {
        let pending = Pending::default();
        Self { writer: ZipWriter::new_stream(pending.clone()), pending, directory_bytes: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.directory_bytes > DIRECTORY_BYTES_MAX
    }

    pub fn folder(&mut self, path: &str, modified: SystemTime) -> io::Result<Bytes> {
        let options = self.count(path, modified).unix_permissions(0o755);
        self.writer.add_directory(portable(path), options)?;
        Ok(self.pending.take())
    }

    pub fn file(&mut self, path: &str, size: u64, modified: SystemTime) -> io::Result<Bytes> {
        let options = self.count(path, modified).unix_permissions(0o644);
        self.writer.start_file(portable(path), options.large_file(size >= u64::from(u32::MAX)))?;
        Ok(self.pending.take())
    }

    /// The next piece of the latest file.
    pub fn data(&mut self, data: &[u8]) -> io::Result<Bytes> {
        self.writer.write_all(data)?;
        Ok(self.pending.take())
    }

    pub fn finish(self) -> io::Result<Bytes> {
        self.writer.finish()?;
        Ok(self.pending.take())
    }

    fn count(&mut self, path: &str, modified: SystemTime) -> SimpleFileOptions {
        self.directory_bytes += ENTRY_BYTES + 2 * path.len();
        let time = zip_time(modified).unwrap_or_default();
        SimpleFileOptions::default().compression_method(CompressionMethod::Stored).last_modified_time(time)
    }
}

/// On Windows a backslash parts folders, so the name `..\x` would be unpacked outside its own. The look-alike
/// keeps the name readable.
fn portable(path: &str) -> String {
    path.replace('\\', "\u{ff3c}")
}

/// Zip knows the years 1980 to 2107.
fn zip_time(time: SystemTime) -> Option<DateTime> {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs();
    let time = OffsetDateTime::from_unix_timestamp(seconds.try_into().ok()?).ok()?;
    let (year, (hour, minute, second)) = (time.year().try_into().ok()?, time.to_hms());
    DateTime::from_date_and_time(year, time.month().into(), time.day(), hour, minute, second).ok()
}

impl Pending {
    fn take(&self) -> Bytes {
        std::mem::take(&mut *self.0.lock()).into()
    }
}

impl Write for Pending {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.lock().write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Read};
    use std::time::Duration;

    use zip::ZipArchive;

    use super::*;

    #[test]
    fn names_and_contents_come_back_and_none_leaves_its_folder() {
        let (mut archive, time) =
            (Archive::new(), SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000));
        let pieces = [
            archive.folder("报告", time),
            archive.file("报告/🦑.txt", 5, time),
            archive.data(b"in"),
            archive.data(b"ked"),
            archive.file(r"报告/..\..\x", 0, SystemTime::UNIX_EPOCH),
            archive.finish(),
        ];
        let mut zip = ZipArchive::new(Cursor::new(pieces.map(Result::unwrap).concat())).unwrap();
        assert!(zip.by_name("报告/").unwrap().is_dir());
        assert_eq!(zip.by_name("报告/..＼..＼x").unwrap().size(), 0);
        let (mut file, mut text) = (zip.by_name("报告/🦑.txt").unwrap(), String::new());
        file.read_to_string(&mut text).unwrap();
        assert_eq!((text.as_str(), file.last_modified().unwrap().year()), ("inked", 2023));
    }

    #[test]
    fn a_file_of_4_gib_is_announced_as_zip64() {
        let version_needed = |size| Archive::new().file("f", size, SystemTime::UNIX_EPOCH).unwrap()[4];
        assert!(version_needed(1 << 31) < 45);
        assert_eq!(version_needed(1 << 32), 45);
    }
}
