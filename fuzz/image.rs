//! A kernel file: gzip, the Image header, the descriptor and the verifier.

#![no_main]

use xomvisor_guest_loader::gzip::Compressed;
use xomvisor_guest_loader::image::{self, Error, Image};
use xomvisor_guest_loader::keys::{self, KEYS_SIZE, Keys};
use xomvisor_guest_loader::layout::Layout;
use xomvisor_guest_loader::machine::Memory;
use xomvisor_memory::Region;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = load(bytes.to_vec()).map_err(|error| error.to_string());
});

fn load(mut file: Vec<u8>) -> Result<(), Error> {
    if let Some(compressed) = Compressed::open(&file)? {
        let mut out = vec![0; compressed.size_bound as usize];
        let size = compressed.unpack(&mut out)?;
        file = out[..size].to_vec();
    }
    let image = Image::parse(&file)?;
    let region = |size| Region::new(1 << 30, size).expect("it is small");
    let memory = Memory { ram: vec![region(1 << 29)], ..Memory::default() };
    if let Ok(home) = Layout::new(&memory).place_kernel(region(file.len() as u64), &image, None) {
        assert!(memory.is_ram(home) && home.size() >= file.len() as u64);
    }
    if let Some(parts) = image.descriptor {
        image::verify(&file, &parts)?;
        xomvisor_guest_loader::module_trust::read(&file, &parts)?;
        keys::provision(&mut file, &parts, Some(Keys::fixed(&[1; KEYS_SIZE])));
    }
    Ok(())
}
