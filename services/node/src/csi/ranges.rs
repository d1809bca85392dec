//! The ranges that a request can ask for: of sizes, and of a listing.

use cuttle_proto::csi::CapacityRange;
use tonic::Status;

use super::access::missing;

/// The size of a volume that asks for none.
const DEFAULT_BYTES: u64 = 1 << 30;
/// Sizes are whole filesystem blocks.
pub const BLOCK_BYTES: u64 = 4096;
/// `mkfs.xfs` refuses anything smaller.
pub const XFS_BYTES_MIN: u64 = 300 << 20;
/// Entries in one page, which keeps it under gRPC's usual limit of 4 MiB.
const PAGE_ENTRIES_MAX: usize = 1024;
/// A page's token is this and the last id before it, so it outlives that entry.
const TOKEN_PREFIX: &str = "after/";

pub fn choose_size(range: CapacityRange, minimum: u64) -> Result<u64, Status> {
    let (Ok(required), Ok(limit)) = (u64::try_from(range.required_bytes), u64::try_from(range.limit_bytes))
    else {
        return Err(Status::invalid_argument("a size cannot be negative"));
    };
    let wanted = match (required, limit) {
        (0, 0) => DEFAULT_BYTES,
        (0, _) => DEFAULT_BYTES.min(limit / BLOCK_BYTES * BLOCK_BYTES),
        _ => required.next_multiple_of(BLOCK_BYTES),
    };
    let size = wanted.max(minimum);
    if !satisfies(size, range) {
        return Err(Status::out_of_range(format!(
            "this volume needs {size} bytes; raise its limit of {limit}"
        )));
    }
    Ok(size)
}

/// The range must not be negative.
pub fn satisfies(size: u64, range: CapacityRange) -> bool {
    size >= range.required_bytes as u64 && (range.limit_bytes == 0 || size <= range.limit_bytes as u64)
}

/// The size to which a volume that has `size` is to grow. One that is large enough stays as it is.
pub fn grown_size(range: Option<CapacityRange>, size: u64) -> Result<u64, Status> {
    let range = range.filter(|range| range.required_bytes != 0).ok_or_else(|| missing("required size"))?;
    choose_size(range, size)
}

/// One page of `all` in the order of their ids, and the token of the next if there is one.
pub fn page<T>(
    mut all: Vec<T>,
    id: fn(&T) -> &str,
    max_entries: i32,
    token: &str,
) -> Result<(Vec<T>, String), Status> {
    let limit = match usize::try_from(max_entries) {
        Ok(0) => PAGE_ENTRIES_MAX,
        Ok(limit) => limit.min(PAGE_ENTRIES_MAX),
        Err(_) => return Err(Status::invalid_argument("max_entries cannot be negative")),
    };
    let after = match token {
        "" => "",
        token => token
            .strip_prefix(TOKEN_PREFIX)
            .ok_or_else(|| Status::aborted("the token is not one of this driver's; list from the start"))?,
    };
    all.retain(|entry| id(entry) > after);
    all.sort_by(|a, b| id(a).cmp(id(b)));
    let next =
        if all.len() > limit { format!("{TOKEN_PREFIX}{}", id(&all[limit - 1])) } else { String::new() };
    all.truncate(limit);
    Ok((all, next))
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;

    #[test]
    fn a_size_is_whole_blocks_inside_the_range() {
        let cases = [
            // Name, required, limit, minimum, expected.
            ("no range", 0, 0, BLOCK_BYTES, Ok(DEFAULT_BYTES)),
            ("rounded up", 4097, 0, BLOCK_BYTES, Ok(8192)),
            ("only a limit", 0, 10_000, BLOCK_BYTES, Ok(8192)),
            ("raised for xfs", 4096, 0, XFS_BYTES_MIN, Ok(XFS_BYTES_MIN)),
            ("no block fits", 4097, 5000, BLOCK_BYTES, Err(Code::OutOfRange)),
            ("the largest request", i64::MAX, 0, BLOCK_BYTES, Ok(1 << 63)),
            ("negative", -1, 0, BLOCK_BYTES, Err(Code::InvalidArgument)),
        ];
        for (name, required_bytes, limit_bytes, minimum, expected) in cases {
            let size = choose_size(CapacityRange { required_bytes, limit_bytes }, minimum);
            assert_eq!(size.map_err(|refusal| refusal.code()), expected, "{name}");
        }
    }

    #[test]
    fn growing_never_shrinks() {
        let grown = |required_bytes, limit_bytes| {
            grown_size(Some(CapacityRange { required_bytes, limit_bytes }), 8192).ok()
        };
        assert_eq!(
            [grown(8193, 0), grown(1, 0), grown(1, 4096), grown(0, 0)],
            [Some(12288), Some(8192), None, None]
        );
    }
}
