//! The arithmetic of linking.

use xomvisor_module_linker::relocation::Field;

#[test]
fn a_field_takes_its_bits_and_keeps_the_rest_of_the_word() {
    let field = Field::from_detail(u32::from_le_bytes([2, 4, 8, 1]));
    let inserted =
        [28, 32, -32, -36].map(|value: i64| field.insert(u32::MAX, value.cast_unsigned()));
    assert_eq!(inserted, [Some(0xffff_f7ff), None, Some(0xffff_f8ff), None]);
    assert_eq!(Field { is_checked: false, ..field }.insert(0, 0xffe4), Some(0x900));
    let fits =
        |from, width, to| Field { from, width, to, is_checked: false }.insert(0, 0).is_some();
    assert_eq!(
        [fits(32, 32, 0), fits(33, 32, 0), fits(0, 32, 1), fits(0, 0, 0)],
        [true, false, false, false]
    );
}
