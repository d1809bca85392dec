mod access;
mod identity;
mod mounts;
pub const DRIVER: &str = "block.cuttle.dev";
type Answer<T> = Result<tonic::Response<T>, tonic::Status>;
