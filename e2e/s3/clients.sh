# shellcheck shell=bash
# The AWS CLI, rclone, s3cmd and restic, each told only its endpoint, its keys and whom to trust.
#
# Each check has a user and a bucket of its own, so none depends on another.
# shellcheck disable=SC2153,SC2154 # The suite and the cluster's `env` set what is not set here.

# s3_tree MIB: makes `tree`, with awkward names, and one file that is large enough to go in parts.
s3_tree() {
  local name
  mkdir -p tree/{docs,'名前 😀/a#b?c'}
  cp "$repository"/docs/*.md tree/docs
  head -c "$(($1 << 20))" /dev/urandom >tree/large
  for name in '<b>&"it'\''s"' '100%25 +;=' 'two..dots' $'cafe\xcc\x81'; do
    echo "$name" >"tree/名前 😀/a#b?c/$name"
  done
  : >tree/nothing
}

s3_cli() {
  local bucket=s3://cli-$1
  s3_user "cli-$1"
  AWS_ENDPOINT_URL=$(s3_url "$1")
  export AWS_CA_BUNDLE=$S3_CERTIFICATE AWS_MAX_ATTEMPTS=1 # A retry would hide a failure.
  s3_tree 9
  aws s3 mb "$bucket"
  aws s3 sync tree "$bucket/tree"
  equal "" "$(aws s3 sync tree "$bucket/tree")"
  aws s3 mv --recursive "$bucket/tree" "$bucket/moved"
  equal "PRE moved/" "$(aws s3 ls "$bucket" | xargs)"
  aws --endpoint-url "$AWS_ENDPOINT_URL_1" s3 sync "$bucket/moved" back
  diff -r tree back
  mkdir pair
  : >pair/a-nothing
  echo something >pair/b-next
  printf '%s\n' '[default]' 's3 =' '  max_concurrent_requests = 1' >one-connection
  AWS_CONFIG_FILE=one-connection aws s3 cp --recursive pair "$bucket/pair"
  echo piped | aws s3 cp - "$bucket/a b+c"
  equal piped "$(curl -sS --fail --cacert "$S3_CERTIFICATE" "$(aws s3 presign "$bucket/a b+c")")"
  AWS_SECRET_ACCESS_KEY=wrong refuses SignatureDoesNotMatch aws s3 ls "$bucket"
  aws s3 rb --force "$bucket"
  equal "" "$(aws s3 ls)"
}

s3_rclone() {
  local remote=:s3:rclone-$1
  s3_user "rclone-$1"
  RCLONE_S3_ENDPOINT=$(s3_url "$1")
  export RCLONE_S3_ENDPOINT RCLONE_S3_PROVIDER=Other RCLONE_CA_CERT=$S3_CERTIFICATE
  export RCLONE_S3_ACCESS_KEY_ID=$AWS_ACCESS_KEY_ID RCLONE_S3_SECRET_ACCESS_KEY=$AWS_SECRET_ACCESS_KEY
  export RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=1
  s3_tree 6
  rclone sync --s3-upload-cutoff 5M tree "$remote/tree"
  rm tree/docs/install.md
  echo changed >>tree/nothing
  touch -d '2001-02-03 04:05:06' tree/large # rclone copies an object onto itself to set its time.
  rclone sync tree "$remote/tree"

  RCLONE_S3_ENDPOINT=$AWS_ENDPOINT_URL_1
  rclone check tree "$remote/tree"
  diff <(rclone lsf -R --files-only --format psth tree | sort) \
    <(rclone lsf -R --files-only --format psth "$remote/tree" | sort)
  rclone move "$remote/tree" "$remote/moved"
  rclone sync "$remote/moved" back
  diff -r tree back
  rclone purge "$remote"
  equal "" "$(rclone lsd :s3:)"
}

s3_s3cmd() {
  local bucket=s3://s3cmd-$1 url
  s3_user "s3cmd-$1"
  url=$(s3_url "$1")
  printf '%s\n' '[default]' "host_base = ${url#*://}" "host_bucket = ${url#*://}" "ca_certs_file = $S3_CERTIFICATE" \
    "use_https = $([ "$1" = https ] && echo True || echo False)" >s3cfg
  export S3CMD_CONFIG=$PWD/s3cfg LC_ALL=C.UTF-8
  s3_tree 16
  s3cmd mb "$bucket"
  s3cmd sync tree/ "$bucket/tree/"
  s3cmd cp "$bucket/tree/docs/install.md" "$bucket/copy"
  s3cmd modify --add-header=Cache-Control:no-store "$bucket/copy"
  s3cmd mv "$bucket/copy" "$bucket/moved"
  s3cmd info "$bucket/moved" | grep "MD5 sum: *$(md5sum <tree/docs/install.md | cut -d' ' -f1)"
  s3cmd info "$bucket"
  s3cmd sync "$bucket/tree/" back/
  diff -r tree back
  s3cmd setacl --acl-public "$bucket"
  curl -sS --fail --cacert "$S3_CERTIFICATE" -D head "$url/s3cmd-$1/moved" | cmp - tree/docs/install.md
  grep -i '^cache-control: no-store' head
  s3cmd rb --recursive --force "$bucket"
  equal "" "$(s3cmd ls)"
}

# Over plain HTTP, restic signs each chunk.
s3_restic() {
  s3_user "restic-$1"
  RESTIC_REPOSITORY=s3:$(s3_url "$1")/restic-$1/backups
  export RESTIC_REPOSITORY RESTIC_PASSWORD=secret
  local restic=(restic --no-cache --cacert "$S3_CERTIFICATE")
  s3_tree 6
  "${restic[@]}" init
  "${restic[@]}" backup tree
  rm tree/docs/install.md
  head -c 100000 /dev/urandom >>tree/large
  "${restic[@]}" backup tree
  "${restic[@]}" forget --keep-last 1 --prune --max-unused 0

  RESTIC_REPOSITORY=s3:$AWS_ENDPOINT_URL_1/restic-$1/backups
  "${restic[@]}" check --read-data
  "${restic[@]}" restore latest --target back
  diff -r tree back/tree
}

s3_has_a_part() {
  local id
  id=$(aws s3api list-multipart-uploads --bucket "$1" --query 'Uploads[0].UploadId' --output text)
  aws s3api list-parts --bucket "$1" --key "$2" --upload-id "$id" | jq -e '.Parts[0]'
}

# The CLI reads from a pipe, so the upload is certain to be under way when the daemons die.
s3_cli_through_kills() {
  local pipe upload
  s3_user killed
  head -c $((26 << 20)) /dev/urandom >large
  aws s3 mb s3://killed
  mkfifo pipe
  aws s3 cp - s3://killed/large <pipe &
  upload=$!
  exec {pipe}>pipe
  head -c $((17 << 20)) large >&"$pipe"
  within 60 s3_has_a_part killed large
  daemon_restart gateway.0
  within 30 s3_serves "$AWS_ENDPOINT_URL"
  daemon_kill osd.1
  tail -c +$(((17 << 20) + 1)) large >&"$pipe"
  exec {pipe}>&-
  wait "$upload"
  aws --endpoint-url "$AWS_ENDPOINT_URL_1" s3 cp s3://killed/large - | cmp - large
  wait_clean
}

part_clients() {
  local scheme
  for scheme in http https; do
    check "the AWS CLI syncs, moves, presigns and removes, over $scheme" s3_cli $scheme
    check "rclone syncs and checks a tree, over $scheme" s3_rclone $scheme
    check "s3cmd syncs, modifies and publishes, over $scheme" s3_s3cmd $scheme
    check "restic backs up, prunes, checks all data and restores, over $scheme" s3_restic $scheme
  done
}
