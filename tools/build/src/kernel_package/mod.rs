//! The Debian packages of a protected kernel.

mod deb;
mod headers;
mod image;

pub use headers::write as write_headers;
pub use image::write as write_image;
