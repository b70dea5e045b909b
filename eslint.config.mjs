import js from '@eslint/js'
import tseslint from 'typescript-eslint'

export default tseslint.config(
  { ignores: ['dist', '.tap', '**/node_modules'] },
  js.configs.recommended,
  { files: ['lib/**/*.ts'], extends: [tseslint.configs.recommended] },
)
