//! Debian packages that are unpacked into the cache instead of installed: the guest's, which are for
//! arm64, and those from backports. The host's own apt state is left alone.

pub use super::archives::{
    Archive, download, extract_all, unpack, unpack_with_dependencies, with_dependencies,
};
pub use super::qemu::backported as backported_qemu;
