# A job that caches its install and its build. It needs ci/hashkeep.tgz and ci/hashkeep.yaml, as docs/ci.md describes.
# Create the environments `trusted` and `branches`, and let only `main` use `trusted`. Give each a secret CACHE_URL, with
# credentials that may write only in `trusted`. A pull request from a fork gets no secrets, and builds without the remote.
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  build:
    runs-on: ubuntu-latest
    environment: ${{ github.ref == 'refs/heads/main' && 'trusted' || 'branches' }}
    env:
      CACHE_URL: ${{ secrets.CACHE_URL || 'file:/tmp/no-remote' }}
      CACHE_READ_ONLY: ${{ github.ref != 'refs/heads/main' }}
      HASHKEEP_CONFIG: ${{ github.workspace }}/ci/hashkeep.yaml
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with: { node-version: 24, package-manager-cache: false }
      - run: |
          npm install --prefix "$HOME/.ci-tools" "$PWD/ci/hashkeep.tgz"
          echo "$HOME/.ci-tools/node_modules/.bin" >> "$GITHUB_PATH"
      - run: hashkeep run --direct --install -- npm ci
      - run: hashkeep run --direct --git-inputs --output dist -- npm run build
