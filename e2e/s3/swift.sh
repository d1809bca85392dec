# shellcheck shell=bash
# Swift, with python-swiftclient's command and library, and with rclone.
# shellcheck disable=SC2153,SC2154 # The suite and the cluster's `env` set what is not set here.

swift_command() {
  s3_user swift-command
  s3_tree 3
  swift capabilities | grep -w slo
  swift upload files tree
  swift upload files tree/large --object-name static --segment-size 1M
  swift upload files tree/large --object-name dynamic --segment-size 1M --use-dlo
  swift upload files - --object-name piped <tree/large
  equal 6 "$(swift list files_segments | wc -l)"
  swift post files static --meta colour:blue
  swift copy files static --destination /copies/joined
  swift stat copies joined | grep 'Meta Colour: blue'
  aws s3 cp s3://copies/joined - | cmp - tree/large
  equal "dynamic piped static tree/" "$(swift list files --delimiter / | xargs)"

  swift --auth "$ST_AUTH_1" download files --output-dir back
  diff -r tree back/tree
  for name in static dynamic piped; do cmp tree/large "back/$name"; done

  # Replacing a large object, or deleting it, takes its segments away.
  swift upload files tree/nothing --object-name dynamic
  swift delete files static
  equal "" "$(swift list files_segments)"
  swift --debug delete --all --object-threads 2 2>delete.log || fail "$(tail -n 5 delete.log)"
  grep -q bulk-delete delete.log
  equal "" "$(swift list)"
}

swift_temporary_urls() {
  local url
  s3_user swift-links
  echo shared >note
  swift upload links note --object-name folder/note
  swift post --meta Temp-URL-Key:sesame
  url=$(swift auth | sed -n 's/^export OS_STORAGE_URL=//p')/links/folder
  curl -fsS "$(swift tempurl GET 60 "$url/note" sesame)" | cmp - note
  curl -fsS "$(swift tempurl --prefix-based GET 60 "$url/" sesame | sed 's/?/note?/')" | cmp - note
  curl -fsS -T note "$(swift tempurl --digest sha512 --iso8601 PUT 60 "$url/new" sesame)"
  swift download links folder/new --output - | cmp - note
  refuses 401 curl -fsS "$(swift tempurl GET 60 "$url/note" wrong)"
}

swift_rclone() {
  s3_user swift-rclone
  s3_tree 9
  export RCLONE_SWIFT_AUTH=$ST_AUTH RCLONE_SWIFT_USER=$ST_USER RCLONE_SWIFT_KEY=$ST_KEY
  export RCLONE_SWIFT_CHUNK_SIZE=4M RCLONE_RETRIES=1
  rclone sync tree :swift:rclone-swift/tree
  rclone moveto :swift:rclone-swift/tree/docs :swift:rclone-swift/docs
  aws s3 cp tree/large s3://rclone-swift/parts
  rclone copy :swift:rclone-swift back
  mv back/docs back/tree
  diff -r tree back/tree
  cmp tree/large back/parts
  rclone purge :swift:rclone-swift
  equal "" "$(rclone lsf -R --files-only :swift:)"
}

part_swift() {
  check "the swift command uploads, copies, downloads and deletes, large objects too" swift_command
  check "its temporary URLs work in curl" swift_temporary_urls
  check "rclone syncs a tree through Swift" swift_rclone
  check "swiftclient lists, describes, reads and writes the same objects as boto3" s3_tests http swift_objects
  check "static and dynamic large objects give their data, or an error" s3_tests http swift_large
  check "tokens, ACLs and temporary URLs open what they say and no more" s3_tests http swift_access
}
