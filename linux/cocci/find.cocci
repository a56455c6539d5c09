// SPDX-License-Identifier: GPL-2.0
//
// Marks the accesses to one member as xom_at(object, member). The build
// fills in the three upper-case words from each line of protected-pointers.

// Find them: by the object's type where that is known, and else by its name.
@ found_STRUCT_MEMBER @
iterator name scoped_guard, scoped_cond_guard;
struct STRUCT *pointer;
struct STRUCT object;
identifier name =~ "HINT";
expression outer, at;
position p;
@@
(
  &outer->MEMBER
|
  &outer.MEMBER
|
  \(pointer \| name \| (name) \| name(...) \| outer->name \| outer.name \| name[at] \| outer->name[at]\)->MEMBER@p
|
  \(object \| name \| outer->name \| outer.name \| name[at] \| outer->name[at] \| outer.name[at]\).MEMBER@p
)

@@
expression object;
position found_STRUCT_MEMBER.p;
@@
(
- object->MEMBER@p
+ xom_at(object, MEMBER)
|
- object.MEMBER@p
+ xom_at(&object, MEMBER)
)

@@
identifier object;
expression value;
@@
  struct STRUCT object = {
	.MEMBER =
+		xom_static(struct STRUCT, MEMBER,
		value
+		)
	,
  };
