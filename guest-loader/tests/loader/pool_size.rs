use xomvisor_guest_loader::pool_size::{for_msis, for_ram};

const MIB: u64 = 1 << 20;

#[test]
fn the_pool_grows_with_ram_and_a_quarter_of_it_is_for_msis() {
    let sizes = [100, 1 << 10, 64 << 10, 4 << 20].map(|ram| for_ram(ram * MIB));
    assert_eq!(sizes, [2 * MIB + (64 << 10), 3 * MIB, 66 * MIB, 258 * MIB]);
    assert_eq!(sizes.map(for_msis), [MIB, MIB, 33 * MIB / 2, 129 * MIB / 2]);
    assert_eq!(for_msis(8 * MIB + (64 << 10)), 2 * MIB);
}
